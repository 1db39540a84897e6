// Products of tall, narrow panels whose lanes all belong to one basis. Private to lanes.cpp.
// A BLAS would spend longer on packing such panels than on multiplying them.
#pragma once
#include "lane_basis.h"

namespace ekmor {
namespace {

using Line = Real<8 / kLanes>;
// Lines that are summed side by side: enough to hide the latency of an addition.
constexpr int kLines = kLanes < 8 ? kLanes : 8;

// sums[g] += a[g * across + k * along] * b[k * width], for k below `count`.
template <int Lines>
INLINE void accumulate(Line (&sums)[Lines], const double* a, int64_t across, int64_t along, const double* b,
                       int64_t width, int64_t count) {
  Line line;
  for (int64_t k = 0; k < count; ++k, a += along, b += width) {
    line.load(b);
    UNROLL for (int g = 0; g < Lines; ++g) sums[g].add(a + g * across, line);
  }
}

// The processor follows only a few streams by itself.
INLINE void expect_tile(const double* tile, int64_t size) {
  for (int64_t at = 0; at < size; at += 8) prefetch(tile + at, size);
}

void cross(const double* const* left, int count, const SparseView* matrices, int matrix_count, const double* right,
           int64_t begin, int64_t end, int64_t width, double* out, double* scratch) {
  for (int64_t tile = begin; tile < end; tile += kTileRows) {
    const int64_t last = tile_end(tile, end), size = (last - tile) * width;
    for (int m = 0; m < matrix_count; ++m)
      multiply_rows<Line, 1>(matrices[m], tile, last, &right, scratch + m * size, 0, width, false);
    for (int i = 0; i < count; ++i) {
      const double* own = left[i] + tile * width;
      expect_tile(own, size);
      // The ports' own right-hand sides are zero in nearly every tile.
      if (is_zero(own, size)) continue;
      for (int m = 0; m < matrix_count || m == 0; ++m) {
        const double* image = matrix_count ? scratch + m * size : right + tile * width;
        double* square = out + (m * count + i) * width * width;
        for (int64_t row = 0; row < width; row += kLines)
          for (int64_t lane = 0; lane < width; lane += 8) {
            Line sums[kLines] = {};
            accumulate(sums, own + row, 1, width, image + lane, width, last - tile);
            UNROLL for (int g = 0; g < kLines; ++g) sums[g].add_to(square + (row + g) * width + lane);
          }
      }
    }
  }
}

template <int Rows>
INLINE void combine_rows(const double* const* panels, int count, const double* weights, int64_t first, int64_t width,
                         double* x, bool add) {
  for (int64_t lane = 0; lane < width; lane += 8) {
    Line sums[Rows] = {};
    for (int i = 0; i < count; ++i)
      accumulate(sums, panels[i] + first * width, width, 1, weights + i * width * width + lane, width, width);
    UNROLL for (int g = 0; g < Rows; ++g) {
      double* target = x + (first + g) * width + lane;
      add ? sums[g].add_to(target) : sums[g].store(target);
    }
  }
}

void combine(const double* const* panels, int count, const double* weights, int64_t begin, int64_t end, int64_t width,
             double* x, bool add) {
  int64_t row = begin;
  for (; row + kLines <= end; row += kLines) {
    for (int i = 0; i < count; ++i) expect_tile(panels[i] + (row + kLines) * width, kLines * width);
    combine_rows<kLines>(panels, count, weights, row, width, x, add);
  }
  for (; row < end; ++row) combine_rows<1>(panels, count, weights, row, width, x, add);
}

}  // namespace
}  // namespace ekmor
