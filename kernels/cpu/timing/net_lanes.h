// Nets in the lanes of the CPU's vectors.
#pragma once
#include <cmath>
#include <cstdint>

#include "../vector_width.h"

namespace timing {
namespace {

using ekmor::kVectorBytes;

struct NetLanes {
  typedef double V __attribute__((vector_size(kVectorBytes)));
  typedef int64_t Bits __attribute__((vector_size(kVectorBytes)));
  static constexpr int kLanes = kVectorBytes / sizeof(double), kStride = 1;

  static double& lane(V& lanes, int at) { return reinterpret_cast<double*>(&lanes)[at]; }

  static bool any(V lanes) {
    const Bits differs = lanes != 0;
    int64_t found = 0;
    for (int at = 0; at < kLanes; ++at) found |= differs[at];
    return found;
  }

  static V root(V square) {
    for (int at = 0; at < kLanes; ++at) square[at] = std::sqrt(square[at]);
    return square;
  }

  // exp(-age) for ages up to a few hundred, as a power of two times the Taylor series of the rest.
  static V decayed(V age) {
    constexpr double kRounder = 0x1.8p52, kLog2 = 0.6931471805599453;
    constexpr int kTerms = 12;
    const V rounded = kRounder - age * (1 / kLog2), rest = (kRounder - rounded) * kLog2 - age;
    V sum = V{} + 1;
#pragma GCC unroll 12
    for (int term = kTerms; term > 0; --term) sum = 1 + sum * (rest * (1.0 / term));
    return V(Bits(sum) + (Bits(rounded) << 52));
  }
};

}  // namespace
}  // namespace timing
