// Frequencies in the lanes of the CPU's vectors.
#pragma once
#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>

namespace timing {
namespace {

template <class Real, int Count>
struct VectorOf {
  typedef Real Type __attribute__((vector_size(Count * sizeof(Real))));
};

template <class Number>
struct VectorLanes {
  using Real = Number;
  static constexpr bool kIsDouble = sizeof(Real) == 8;
  static constexpr int kLanes = kIsDouble ? 32 : 16, kMantissa = kIsDouble ? 52 : 23, kBias = kIsDouble ? 1023 : 127;
  using V = typename VectorOf<Real, kLanes>::Type;
  using Bits = std::conditional_t<kIsDouble, int64_t, int32_t>;

  static V load(const Real* at) {
    V value;
    std::memcpy(&value, at, sizeof value);
    return value;
  }

  static void store(Real* at, const V& value) { std::memcpy(at, &value, sizeof value); }
  static constexpr bool leads() { return true; }
  static constexpr int kThreads = 1, kWarps = 1;
  static constexpr int thread() { return 0; }
  static void meet() {}
  static void add_at_once(long long* sum, long long term) { __atomic_fetch_add(sum, term, __ATOMIC_RELAXED); }
  static void set_at_once(int* flag) { __atomic_store_n(flag, 1, __ATOMIC_RELAXED); }
  static Real lane(const V& value, int at) { return value[at]; }
  static bool agreed(bool value) { return value; }

  static int octave(Real t) {
    Bits bits;
    std::memcpy(&bits, &t, sizeof t);
    return int(bits >> kMantissa) - kBias;
  }

  static Real power_of_two(int exponent) {
    const Bits bits = Bits(exponent + kBias) << kMantissa;
    Real value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
  }

  using Numbers = typename VectorOf<Bits, kLanes>::Type;
  static Numbers octave(const V& t) { return (Numbers(t) >> kMantissa) - kBias; }
  static V power_of_two(const Numbers& exponents) { return V((exponents + kBias) << kMantissa); }

  static Numbers lane_numbers() {
    Numbers numbers;
    for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
    return numbers;
  }

  static V permuted(const V& values, const Numbers& from) {
#if defined(__clang__)
    V found;
    for (int lane = 0; lane < kLanes; ++lane) found[lane] = values[from[lane] & (kLanes - 1)];
    return found;
#else
    return __builtin_shuffle(values, from);
#endif
  }

  template <int Count = kLanes>
  static Real sum(const typename VectorOf<Real, Count>::Type& value) {
    if constexpr (Count == 2) {
      return value[0] + value[1];
    } else {
      union {
        typename VectorOf<Real, Count>::Type whole;
        typename VectorOf<Real, Count / 2>::Type halves[2];
      } both = {value};
      return sum<Count / 2>(both.halves[0] + both.halves[1]);
    }
  }
};

}  // namespace
}  // namespace timing
