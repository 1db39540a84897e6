// Frequencies in the threads of a warp.
#pragma once
#include "../nets/portable.h"

using nets::Offset;
constexpr int kWarp = 32;
constexpr unsigned kWholeWarp = 0xffffffffu;

template <class Number>
struct WarpLanes {
  using Real = Number;
  using V = Number;
  static constexpr int kLanes = kWarp, kThreads = kWarp, kWarps = 1;
  static __device__ __forceinline__ int thread() { return threadIdx.x % kWarp; }
  static __device__ __forceinline__ void set_at_once(int* flag) { *flag = 1; }
  static __device__ __forceinline__ void add_at_once(Offset* sum, Offset term) {
    atomicAdd(reinterpret_cast<unsigned long long*>(sum), static_cast<unsigned long long>(term));
  }
  static __device__ __forceinline__ V load(const Real* at) { return at[threadIdx.x % kWarp]; }
  static __device__ __forceinline__ void store(Real* at, V value) { at[threadIdx.x % kWarp] = value; }
  static __device__ __forceinline__ bool leads() { return threadIdx.x % kWarp == 0; }
  static __device__ __forceinline__ void meet() { __syncwarp(); }
  static __device__ __forceinline__ Real lane(V value, int at) { return __shfl_sync(kWholeWarp, value, at); }
  static __device__ __forceinline__ int lane_numbers() { return threadIdx.x % kWarp; }
  static __device__ __forceinline__ V permuted(V value, int from) { return lane(value, from); }
  static __device__ __forceinline__ bool agreed(bool value) { return lane(value, 0); }
  static __device__ __forceinline__ int octave(Real t) { return t > 0 ? ilogb(t) : -100; }
  static __device__ __forceinline__ Real power_of_two(int exponent) { return ldexp(Real(1), exponent); }
  static __device__ __forceinline__ Real sum(V value) {
    for (int apart = kWarp / 2; apart; apart /= 2) value += __shfl_xor_sync(kWholeWarp, value, apart);
    return value;
  }
};
