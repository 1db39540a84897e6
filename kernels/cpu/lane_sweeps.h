// Triangular sweeps. Private to lanes.cpp.
#pragma once
#include "lane_rows.h"

namespace ekmor {
namespace {

// How many rows can be summed in registers at once.
template <class Row>
constexpr int kRowsAtOnce = (kRegisters - 4) / (Row::kSpan / kLanes);

// Each load of the block's own rows serves all `Count` rows below it.
template <class Row, int Columns, int Count>
INLINE void forward_rows(const double* own, const int32_t* rows, const double* value, double* x, int64_t width) {
  Row targets[Count];
  UNROLL for (int k = 0; k < Count; ++k) {
    prefetch(value + k * Columns * Row::kScalar, kValuesAhead);
    targets[k].load(x + rows[k] * width);
  }
  UNROLL for (int c = 0; c < Columns; ++c)
    Row::subtract_from(targets, value + c * Row::kScalar, Columns, own + c * width);
  UNROLL for (int k = 0; k < Count; ++k) targets[k].store(x + rows[k] * width);
}

template <class Row, int Columns>
INLINE void forward_block(const Block& block, const int32_t* rows, const double* value, double* x, int64_t width) {
  double* const own = x + block.first * width;
  UNROLL for (int c = 0; c < Columns; ++c) {
    Row::expect(own + c * width, kRowsAhead * width);
    Row row[1];
    row[0].load(own + c * width);
    UNROLL for (int d = 0; d < c; ++d, value += Row::kScalar) Row::subtract_from(row, value, 0, own + d * width);
    if (c) row[0].store(own + c * width);
  }
  constexpr int kCount = kRowsAtOnce<Row>;
  int32_t r = 0;
  for (; r + kCount <= block.rows; r += kCount)
    forward_rows<Row, Columns, kCount>(own, rows + r, value + r * Columns * Row::kScalar, x, width);
  for (; r < block.rows; ++r)
    forward_rows<Row, Columns, 1>(own, rows + r, value + r * Columns * Row::kScalar, x, width);
}

// The first `End` columns, from the last, in groups whose sums fit in the registers.
template <class Row, int Columns, int End = Columns>
INLINE void backward_block(const Block& block, const int32_t* rows, const double* corner, const double* pivots,
                           double* x, int64_t width) {
  constexpr int kGroups = (End + kRowsAtOnce<Row> - 1) / kRowsAtOnce<Row>;
  constexpr int kCount = (End + kGroups - 1) / kGroups, kFirst = End - kCount;
  double* const mine = x + (block.first + kFirst) * width;
  Row own[kCount];
  UNROLL for (int c = 0; c < kCount; ++c) {
    Row::expect(mine + c * width, -kRowsAhead * width);
    own[c].load(mine + c * width);
    own[c].scale(pivots + (block.first + kFirst + c) * Row::kScalar);
  }
  const auto in_corner = [corner](int c, int d) { return corner + (c * (c - 1) / 2 + kFirst + d) * Row::kScalar; };
  const double* value = in_corner(Columns, 0);
  for (int32_t r = 0; r < block.rows; ++r, value += Columns * Row::kScalar) {
    if (End == Columns) prefetch(value, -kValuesAhead);
    Row::subtract_from(own, value, 1, x + rows[r] * width);
  }
  UNROLL for (int c = End; c < Columns; ++c) Row::subtract_from(own, in_corner(c, 0), 1, x + (block.first + c) * width);
  UNROLL for (int c = kCount - 1; c >= 0; --c) {
    own[c].store(mine + c * width);
    UNROLL for (int d = 0; d < c; ++d) own[d].subtract(in_corner(kFirst + c, d), own[c]);
  }
  if constexpr (kFirst > 0) backward_block<Row, Columns, kFirst>(block, rows, corner, pivots, x, width);
}

#define FOR_COLUMNS(columns, call, ...)            \
  switch (columns) {                               \
    case 1: call<Row, 1>(__VA_ARGS__); break;      \
    case 2: call<Row, 2>(__VA_ARGS__); break;      \
    case 3: call<Row, 3>(__VA_ARGS__); break;      \
    case 4: call<Row, 4>(__VA_ARGS__); break;      \
    case 5: call<Row, 5>(__VA_ARGS__); break;      \
    case 6: call<Row, 6>(__VA_ARGS__); break;      \
    case 7: call<Row, 7>(__VA_ARGS__); break;      \
    default: call<Row, 8>(__VA_ARGS__);            \
  }

INLINE bool is_zero(const Block& block, const double* x, int64_t width, int64_t begin, int64_t end) {
  for (int c = 0; c < block.columns; ++c)
    if (!is_zero(x + (block.first + c) * width + begin, end - begin)) return false;
  return true;
}

template <class Row>
void solve(const TriangleView& lower, const double* pivots, const TriangleView& upper, double* x, int64_t width,
           int64_t begin, int64_t end) {
  for (int64_t b = 0; b < lower.block_count; ++b) {
    const Block& block = lower.blocks[b];
    // A port's own right-hand side is zero but for one path to the root.
    if (is_zero(block, x, width, begin, end)) continue;
    for (int64_t lane = begin; lane < end; lane += Row::kSpan)
      FOR_COLUMNS(block.columns, forward_block, block, lower.rows + block.row_start,
                  lower.values + block.value_start * Row::kScalar, x + Row::offset(lane), width)
  }
  for (int64_t b = upper.block_count - 1; b >= 0; --b) {
    const Block& block = upper.blocks[b];
    for (int64_t lane = begin; lane < end; lane += Row::kSpan)
      FOR_COLUMNS(block.columns, backward_block, block, upper.rows + block.row_start,
                  upper.values + block.value_start * Row::kScalar, pivots, x + Row::offset(lane), width)
  }
}

void solve_real(const TriangleView& lower, const double* pivots, const TriangleView& upper, double* x, int64_t width,
                int64_t begin, int64_t end) {
  // Several vectors of a row are independent sums, which hide the latency of each other's additions.
  if constexpr (kLanes > 2)
    if ((end - begin) % 16 == 0) return solve<Real<16 / kLanes>>(lower, pivots, upper, x, width, begin, end);
  solve<Real<8 / kLanes>>(lower, pivots, upper, x, width, begin, end);
}

}  // namespace
}  // namespace ekmor
