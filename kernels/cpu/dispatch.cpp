#include <cstring>

#include "lanes.h"

namespace ekmor {

extern const LaneKernels baseline, avx2, avx512;

const LaneKernels* select_kernels(const char* name) {
  const LaneKernels* usable[] = {
#if defined(__x86_64__)
      __builtin_cpu_supports("avx512f") ? &avx512 : nullptr,
      __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? &avx2 : nullptr,
#endif
      &baseline};
  for (const LaneKernels* kernels : usable)
    if (kernels && (!*name || !std::strcmp(name, kernels->name))) return kernels;
  return nullptr;
}

}  // namespace ekmor
