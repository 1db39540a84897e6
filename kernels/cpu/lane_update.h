// The dense steps that factoring repeats. Private to lanes.cpp.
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

// A row of a front has a lane for each column. Those beyond a block's columns hold zeros.
typedef double FrontRow __attribute__((vector_size(8 * kBlockColumns), aligned(8), may_alias));
INLINE FrontRow& row_at(const double* p) { return *reinterpret_cast<FrontRow*>(const_cast<double*>(p)); }

// Magnitudes are summed into `all` as well, since a comparison would lose a NaN.
struct Largest {
  FrontRow most = {}, all = {};
  INLINE void see(const FrontRow& sizes) { most = sizes > most ? sizes : most, all += sizes; }
  INLINE void write(double* out) const { row_at(out) = most + (all - all); }
};
#define MAGNITUDE(x) ((x) > -(x) ? (x) : -(x))

void divide_real(const Division& job) {
  Largest largest;
  for (int32_t r = 0; r < job.rows; ++r) {
    FrontRow x = row_at(job.front + r * kBlockColumns);
    UNROLL for (int c = 0; c < kBlockColumns - 1; ++c)
      if (c < job.columns - 1) x -= x[c] * row_at(job.corner + c * kBlockColumns);
    x *= row_at(job.inverses);
    largest.see(MAGNITUDE(x) * job.weights[r]);
    double* out = job.out + int64_t(r) * job.columns;
    if (job.columns == kBlockColumns) row_at(out) = x;
    else UNROLL for (int c = 0; c < kBlockColumns - 1; ++c) if (c < job.columns) out[c] = x[c];
  }
  largest.write(job.largest);
}

void divide_complex(const Division& job) {
  constexpr int kWidth = 2 * kBlockColumns;
  const FrontRow inverse_re = row_at(job.inverses), inverse_im = row_at(job.inverses + kBlockColumns);
  Largest largest;
  for (int32_t r = 0; r < job.rows; ++r) {
    FrontRow re = row_at(job.front + r * kWidth), im = row_at(job.front + r * kWidth + kBlockColumns);
    UNROLL for (int c = 0; c < kBlockColumns - 1; ++c) {
      if (c >= job.columns - 1) break;
      const double own_re = re[c], own_im = im[c], *below = job.corner + c * kWidth;
      re = re - own_re * row_at(below) + own_im * row_at(below + kBlockColumns);
      im = im - own_re * row_at(below + kBlockColumns) - own_im * row_at(below);
    }
    const FrontRow out_re = re * inverse_re - im * inverse_im, out_im = re * inverse_im + im * inverse_re;
    largest.see((MAGNITUDE(out_re) + MAGNITUDE(out_im)) * job.weights[r]);
    double* out = job.out + int64_t(r) * job.columns * 2;
    if (job.columns == kBlockColumns) {
      row_at(out) = FrontRow{out_re[0], out_im[0], out_re[1], out_im[1], out_re[2], out_im[2], out_re[3], out_im[3]};
      row_at(out + kBlockColumns) =
          FrontRow{out_re[4], out_im[4], out_re[5], out_im[5], out_re[6], out_im[6], out_re[7], out_im[7]};
    } else {
      UNROLL for (int c = 0; c < kBlockColumns - 1; ++c)
        if (c < job.columns) out[2 * c] = out_re[c], out[2 * c + 1] = out_im[c];
    }
  }
  largest.write(job.largest);
}

}  // namespace
}  // namespace ekmor
