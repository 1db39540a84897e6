// Products, Gram-Schmidt and projections on the panels of a basis. Private to lanes.cpp.
#pragma once
#include "lane_rows.h"

namespace ekmor {
namespace {

INLINE int64_t tile_end(int64_t first, int64_t rows) { return first + kTileRows < rows ? first + kTileRows : rows; }

// Several panels share a loop: that many streams from memory are faster than each in turn.
#define FOR_PANELS(count, call, ...)          \
  switch (count) {                            \
    case 1: call<Row, 1>(__VA_ARGS__); break; \
    case 2: call<Row, 2>(__VA_ARGS__); break; \
    case 3: call<Row, 3>(__VA_ARGS__); break; \
    default: call<Row, kPanels>(__VA_ARGS__); \
  }

// A product with several panels reads more scattered rows than the processor fetches in time.
constexpr int32_t kEntriesAhead = 48;

// Rows [first, last) of matrix x[j] go to y + j * stride.
template <class Row, int Count>
INLINE void multiply_rows(const SparseView& matrix, int64_t first, int64_t last, const double* const* x, double* y,
                          int64_t stride, int64_t width, bool add) {
  const int32_t ahead = matrix.starts[last] <= matrix.starts[matrix.rows] - kEntriesAhead ? kEntriesAhead : 0;
  for (int64_t r = first; r < last; ++r, y += width)
    for (int64_t lane = 0; lane < width; lane += Row::kSpan) {
      Row sums[Count] = {}, term;
      if (add) sums[0].load(y + lane);
      for (int32_t e = matrix.starts[r]; e < matrix.starts[r + 1]; ++e)
        UNROLL for (int j = 0; j < Count; ++j) {
          if (Count > 1) Row::expect(x[j] + lane, matrix.columns[e + ahead] * width);
          term.load(x[j] + matrix.columns[e] * width + lane);
          sums[j].add(matrix.values + e, term);
        }
      UNROLL for (int j = 0; j < Count; ++j) sums[j].store(y + j * stride + lane);
    }
}

template <class Row>
void multiply(const SparseView& matrix, const double* x, double* y, int64_t width, bool add) {
  multiply_rows<Row, 1>(matrix, 0, matrix.rows, &x, y, 0, width, add);
}

// out + k * stride gains the lane-wise products of doubles [first, first + size) of a[k] with b.
// Summing a tile first keeps the rounding small.
template <class Row, int Count>
INLINE void add_some_dots(const double* const* a, int64_t first, const double* b, int64_t size, int64_t width,
                          double* out, int64_t stride) {
  for (int64_t lane = 0; lane < width; lane += Row::kSpan) {
    Row sums[Count] = {}, one, other;
    for (int64_t e = lane; e < size; e += width) {
      other.load(b + e);
      UNROLL for (int k = 0; k < Count; ++k) one.load(a[k] + first + e), sums[k].add(one, other);
    }
    UNROLL for (int k = 0; k < Count; ++k) sums[k].add_to(out + k * stride + lane);
  }
}

template <class Row>
INLINE void add_dots(const double* const* a, int count, int64_t first, const double* b, int64_t size, int64_t width,
                     double* out, int64_t stride) {
  for (int k = 0; k < count; k += kPanels)
    FOR_PANELS(count - k, add_some_dots, a + k, first, b, size, width, out + k * stride, stride)
}

// x -= basis weights, on doubles [first, last).
template <class Row, int Count>
INLINE void remove_some(const double* const* basis, const double* weights, double* x, int64_t first, int64_t last,
                        int64_t width) {
  for (int64_t lane = 0; lane < width; lane += Row::kSpan) {
    Row shares[Count], rest, vector;
    UNROLL for (int k = 0; k < Count; ++k) shares[k].load(weights + k * width + lane);
    for (int64_t e = first + lane; e < last; e += width) {
      rest.load(x + e);
      UNROLL for (int k = 0; k < Count; ++k) vector.load(basis[k] + e), rest.subtract(shares[k], vector);
      rest.store(x + e);
    }
  }
}

template <class Row>
INLINE void remove(const double* const* basis, int count, const double* weights, double* x, int64_t first, int64_t last,
                   int64_t width) {
  for (int k = 0; k < count; k += kPanels)
    FOR_PANELS(count - k, remove_some, basis + k, weights + k * width, x, first, last, width)
}

INLINE void scale_lanes(double* x, int64_t first, int64_t last, const double* factor, int64_t width) {
  for (int64_t row = first; row < last; row += width)
    for (int64_t lane = 0; lane < width; lane += kLanes) at(x + row + lane) *= at(factor + lane);
}

// By Pythagoras: the squared length that one lane keeps. `sums` holds its shares along the basis, then its square.
INLINE double square_left(const double* sums, int count, int64_t width) {
  double square = sums[count * width];
  for (int k = 0; k < count; ++k) square -= sums[k * width] * sums[k * width];
  return square;
}

// The second pass scales by the length that the first has predicted, and measures. A third seldom has anything to do.
template <class Row>
void orthonormalize(const double* const* basis, int count, double* x, int64_t rows, int64_t width, double drop,
                    double* live, double* scratch) {
  // A projection is as good on a basis that is this far from orthonormal.
  constexpr double kRounding = 1e-11;
  for (int64_t i = 0; i < (2 * count + 3) * width; ++i) scratch[i] = 0;
  double *coarse = scratch, *before = coarse + count * width;
  double *fine = before + width, *factor = fine + (count + 1) * width;
  const auto measure = [&](int64_t first, int64_t last, double* sums) {
    add_dots<Row>(basis, count, first, x + first, last - first, width, sums, width);
    add_some_dots<Row, 1>(&x, first, x + first, last - first, width, sums + count * width, 0);
  };
  for (int64_t tile = 0; tile < rows; tile += kTileRows) measure(tile * width, tile_end(tile, rows) * width, coarse);
  for (int64_t lane = 0; lane < width; ++lane) {
    const double square = square_left(coarse + lane, count, width);
    factor[lane] = square > 0 ? 1 / __builtin_sqrt(square) : 1;
  }
  // From the end, which is still in the cache.
  for (int64_t tile = (rows - 1) / kTileRows * kTileRows; tile >= 0; tile -= kTileRows) {
    const int64_t first = tile * width, last = tile_end(tile, rows) * width;
    remove<Row>(basis, count, coarse, x, first, last, width);
    scale_lanes(x, first, last, factor, width);
    measure(first, last, fine);
  }
  bool is_orthogonal = true, is_normal = true;
  for (int64_t lane = 0; lane < width; ++lane) {
    const double square = square_left(fine + lane, count, width);
    // Written so that NaN stays alive and reaches the caller's check.
    live[lane] = !(square <= drop * drop * (before[lane] + live[lane]) * factor[lane] * factor[lane]);
    factor[lane] = live[lane] ? 1 / __builtin_sqrt(square) : 0;
    for (int k = 0; k < count; ++k) is_orthogonal &= __builtin_fabs(fine[k * width + lane]) * factor[lane] <= kRounding;
    is_normal &= before[lane] == 0 || __builtin_fabs(factor[lane] - 1) <= kRounding;
  }
  if (is_orthogonal && is_normal) return;
  for (int64_t tile = 0; tile < rows; tile += kTileRows) {
    const int64_t first = tile * width, last = tile_end(tile, rows) * width;
    if (!is_orthogonal) remove<Row>(basis, count, fine, x, first, last, width);
    scale_lanes(x, first, last, factor, width);
  }
}

template <class Row>
void project(const double* const* left, int left_count, const SparseView* matrices, int matrix_count,
             const double* const* right, int right_count, int64_t rows, int64_t width, bool lower, double* out,
             double* scratch) {
  for (int64_t tile = 0; tile < rows; tile += kTileRows) {
    const int64_t last = tile_end(tile, rows), size = (last - tile) * width;
    // The ports' own right-hand sides are zero in nearly every tile.
    if (left_count == 1 && is_zero(left[0] + tile * width, size)) continue;
    for (int m = 0; m < matrix_count || m == 0; ++m)
      for (int j = 0; j < right_count; ++j) {
        if (matrix_count && j % kPanels == 0)
          FOR_PANELS(right_count - j, multiply_rows, matrices[m], tile, last, right + j, scratch, size, width, false)
        const double* image = matrix_count ? scratch + j % kPanels * size : right[j] + tile * width;
        const int diagonal = j + left_count - right_count, i = lower && diagonal > 0 ? diagonal : 0;
        add_dots<Row>(left + i, left_count - i, tile * width, image, size, width,
                      out + ((m * left_count + i) * right_count + j) * width, right_count * width);
      }
  }
}

// Two vectors at a time, where the panel's width is a multiple of that.
#define BY_WIDTH(kernel, ...) (width % (2 * kLanes) ? kernel<Real<1>>(__VA_ARGS__) : kernel<Real<2>>(__VA_ARGS__))

void multiply_any(const SparseView& matrix, const double* x, double* y, int64_t width, bool add) {
  if (width % (4 * kLanes) == 0) return multiply<Real<4>>(matrix, x, y, width, add);
  BY_WIDTH(multiply, matrix, x, y, width, add);
}

void orthonormalize_any(const double* const* basis, int count, double* x, int64_t rows, int64_t width, double drop,
                        double* live, double* scratch) {
  BY_WIDTH(orthonormalize, basis, count, x, rows, width, drop, live, scratch);
}

void project_any(const double* const* left, int left_count, const SparseView* matrices, int matrix_count,
                 const double* const* right, int right_count, int64_t rows, int64_t width, bool lower, double* out,
                 double* scratch) {
  BY_WIDTH(project, left, left_count, matrices, matrix_count, right, right_count, rows, width, lower, out, scratch);
}

}  // namespace
}  // namespace ekmor
