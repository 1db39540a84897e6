// The dense product that factoring repeats. Private to lanes.cpp.
#pragma once

#include "lane_rows.h"

namespace ekmor {
namespace {

// As much of a front's row as two vectors hold.
using Stripe = Real<kLanes < 8 ? 2 : 1>;
// With two vectors each, their sums fill the registers that the operands leave.
constexpr int kUpdateRows = 6;

template <class Row, int Rows>
INLINE void subtract_rows(const Runs& source, int32_t first, const double* weights, double* front) {
  constexpr int64_t kWidth = kBlockColumns * Row::kScalar;
  const int64_t stride = source.columns * Row::kScalar;
  Row sums[Rows] = {}, weight;
  for (int b = 0; b < source.blocks; ++b) {
    const double* value = source.runs[b] + first * stride;
    if (source.columns == kBlockColumns) {
      UNROLL for (int r = 0; r < Rows * Row::kScalar; ++r) prefetch(value + 8 * r, 4 * kUpdateRows * kWidth);
      _Pragma("GCC unroll 1") for (int c = 0; c < kBlockColumns; ++c, weights += kWidth, value += Row::kScalar) {
        weight.load(weights);
        UNROLL for (int r = 0; r < Rows; ++r) sums[r].subtract(value + r * kWidth, weight);
      }
    } else {
      for (int c = 0; c < source.columns; ++c, weights += kWidth, value += Row::kScalar) {
        weight.load(weights);
        UNROLL for (int r = 0; r < Rows; ++r) sums[r].subtract(value + r * stride, weight);
      }
    }
  }
  UNROLL for (int r = 0; r < Rows; ++r) sums[r].add_to(front + source.place[source.rows[first + r]] * kWidth);
}

template <class Row, int Rows>
INLINE void subtract_lanes(const Runs& source, int32_t first, const double* weights, double* front) {
  for (int64_t lane = 0; lane < kBlockColumns * Row::kScalar; lane += Row::kSpan)
    subtract_rows<Row, Rows>(source, first, weights + Row::offset(lane), front + Row::offset(lane));
}

template <class Row>
void subtract(const Runs& source, int32_t begin, int32_t end, const double* weights, double* front) {
  for (; begin + kUpdateRows <= end; begin += kUpdateRows)
    subtract_lanes<Row, kUpdateRows>(source, begin, weights, front);
  switch (end - begin) {
    case 1: return subtract_lanes<Row, 1>(source, begin, weights, front);
    case 2: return subtract_lanes<Row, 2>(source, begin, weights, front);
    case 3: return subtract_lanes<Row, 3>(source, begin, weights, front);
    case 4: return subtract_lanes<Row, 4>(source, begin, weights, front);
    case 5: return subtract_lanes<Row, 5>(source, begin, weights, front);
  }
}

}  // namespace
}  // namespace ekmor
