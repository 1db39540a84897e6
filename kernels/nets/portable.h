// What lets the CPU and the GPU compile the same arithmetic.
#pragma once

#if defined(__CUDACC_RTC__) || defined(__CUDACC__)
#define NET_FUNCTION __device__ __forceinline__
#define NET_SUM(total)
// An array that a loop indexes stays in registers only if the loop is unrolled.
#define NET_UNROLLED _Pragma("unroll")
#else
#define NET_UNROLLED
#ifndef NET_FUNCTION
#define NET_FUNCTION inline
#endif
#define NET_PRAGMA(text) _Pragma(#text)
#define NET_SUM(total) NET_PRAGMA(omp simd reduction(+ : total))
#endif

namespace nets {
using Offset = long long;
}
