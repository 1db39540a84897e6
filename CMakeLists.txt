cmake_minimum_required(VERSION 3.18...3.31)
project(ekmor_gpu LANGUAGES NONE)

# NVRTC compiles the CUDA sources on the user's machine.
install(DIRECTORY kernels DESTINATION ekmor_gpu)

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
  find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
endif()
# The kernels use the vector extensions of GCC and Clang.
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR NOT Python_Development.Module_FOUND)
  message(WARNING "No GCC or Clang with Python's headers: installing without the native kernels.")
  return()
endif()

set(CMAKE_CXX_STANDARD 17)
find_package(nanobind CONFIG REQUIRED)
nanobind_add_module(_native NOMINSIZE
  kernels/cpu/module.cpp kernels/cpu/dispatch.cpp kernels/cpu/triangle.cpp kernels/cpu/symbolic.cpp
  kernels/cpu/ldl.cpp kernels/cpu/frequency_sweep.cpp kernels/cpu/minimum_fill.cpp kernels/cpu/dense.cpp
  kernels/cpu/band_spectrum.cpp kernels/cpu/netlist.cpp kernels/cpu/netlist_module.cpp
  kernels/cpu/spef.cpp kernels/cpu/spef_listing.cpp kernels/cpu/nets_module.cpp
  kernels/cpu/shrink/shrink.cpp kernels/cpu/shrink/rc_net.cpp kernels/cpu/shrink/star_mesh.cpp
  kernels/cpu/shrink/fingers.cpp kernels/cpu/shrink/shorts.cpp kernels/cpu/transient/module.cpp
  kernels/cpu/timing/trees_module.cpp kernels/cpu/timing/networks_module.cpp)
set_source_files_properties(kernels/cpu/nets_module.cpp PROPERTIES COMPILE_OPTIONS "-O3;-fopenmp-simd;-fno-math-errno")

find_package(Threads REQUIRED)
target_link_libraries(_native PRIVATE Threads::Threads)

function(add_lane_kernels isa)
  add_library(lanes_${isa} OBJECT kernels/cpu/lanes.cpp kernels/cpu/timing/kernels.cpp)
  set_target_properties(lanes_${isa} PROPERTIES POSITION_INDEPENDENT_CODE ON)
  target_compile_definitions(lanes_${isa} PRIVATE EKMOR_ISA=${isa})
  target_compile_options(lanes_${isa} PRIVATE -O3 -ffp-contract=fast -fno-math-errno -Wno-psabi ${ARGN})
  target_link_libraries(_native PRIVATE lanes_${isa})
endfunction()

add_lane_kernels(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_lane_kernels(avx2 -mavx2 -mfma)
  add_lane_kernels(avx512 -mavx512f -mfma)
endif()

install(TARGETS _native LIBRARY DESTINATION ekmor_gpu)
