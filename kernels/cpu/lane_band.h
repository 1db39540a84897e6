// The inner loops of band_spectrum.cpp. Private to lanes.cpp.
#pragma once

#include "lane_rows.h"

namespace ekmor {
namespace {

INLINE double dot(const double* a, const double* b, int count) {
  Vector sums = {};
  int i = 0;
  for (; i + kLanes <= count; i += kLanes) sums += at(a + i) * at(b + i);
  double sum = 0;
  for (; i < count; ++i) sum += a[i] * b[i];
  UNROLL for (int lane = 0; lane < kLanes; ++lane) sum += sums[lane];
  return sum;
}

INLINE void add_multiple(double* __restrict sum, double factor, const double* __restrict x, int count) {
  for (int i = 0; i < count; ++i) sum[i] += factor * x[i];
}

// I - weight v v^T, with v[0] = 1, leaves only the first entry of x. Gives the weight.
INLINE double make_reflector(double* x, int count, double* v) {
  const double head = x[0], tail = dot(x + 1, x + 1, count - 1);
  const double length = -__builtin_copysign(__builtin_sqrt(head * head + tail), head);
  const double scale = tail > 0 ? 1 / (head - length) : 0;
  v[0] = 1;
  for (int i = 1; i < count; ++i) v[i] = scale * x[i], x[i] = 0;
  if (!(tail > 0)) return 0;
  x[0] = length;
  return (length - head) / length;
}

// On both sides of a symmetric block, of which the lower half is stored.
INLINE void reflect_symmetric(double* block, int64_t stride, int count, const double* v, double weight, double* w) {
  for (int c = 0; c < count; ++c) w[c] = dot(block + c * stride + c, v + c, count - c);
  for (int c = 0; c < count; ++c) add_multiple(w + c + 1, v[c], block + c * stride + c + 1, count - c - 1);
  const double along = weight * weight / 2 * dot(w, v, count);
  for (int c = 0; c < count; ++c) w[c] = weight * w[c] - along * v[c];
  for (int c = 0; c < count; ++c) {
    double* __restrict column = block + c * stride;
    const double v_c = v[c], w_c = w[c];
    for (int r = c; r < count; ++r) column[r] -= v[r] * w_c + w[r] * v_c;
  }
}

// Each reflector fills the block below it. The next clears that block's first column, and later sweeps the others.
void chase_bulge(double* band, int64_t size, int width, int64_t sweep, double* reflectors, double* scratch) {
  const int64_t stride = 2 * width - 1;
  double *const v = scratch, *const w = scratch + width, weight = 0;
  for (int64_t first = sweep + 1, columns = 1; first < size; first += width, columns = width) {
    const int rows = size - first < width ? size - first : width;
    double* const block = band + first + (first - columns) * stride;
    if (weight) {
      for (int r = 0; r < rows; ++r) w[r] = 0;
      for (int c = 0; c < columns; ++c) add_multiple(w, v[c], block + c * stride, rows);
      for (int c = 0; c < columns; ++c) add_multiple(block + c * stride, -weight * v[c], w, rows);
    }
    weight = make_reflector(block, rows, v);
    for (int c = 1; c < columns; ++c) w[c] = weight * dot(v, block + c * stride, rows);
    for (int c = 1; c < columns; ++c) add_multiple(block + c * stride, -w[c], v, rows);
    reflect_symmetric(block + columns * stride, stride, rows, v, weight, w);
    *reflectors++ = weight;
    for (int r = 1; r < rows; ++r) *reflectors++ = v[r];
  }
}

using StripeRow = Real<4>;

void reflect(const double* reflectors, int64_t rows, int width, double* stripe) {
  for (; rows > 0; rows -= width, reflectors += width, stripe += width * kStripeColumns) {
    const int count = rows < width ? rows : width;
    for (double* x = stripe; x < stripe + kStripeColumns; x += StripeRow::kSpan) {
      // Two sums, so that neither waits for its last addition.
      StripeRow sum, odd = {}, row;
      sum.load(x);
      int r = 1;
      for (; r + 1 < count; r += 2) {
        row.load(x + r * kStripeColumns), odd.add(reflectors + r, row);
        row.load(x + (r + 1) * kStripeColumns), sum.add(reflectors + r + 1, row);
      }
      if (r < count) row.load(x + r * kStripeColumns), odd.add(reflectors + r, row);
      UNROLL for (int i = 0; i < 4; ++i) sum.v[i] = -reflectors[0] * (sum.v[i] + odd.v[i]);
      sum.add_to(x);
      for (r = 1; r < count; ++r)
        row.load(x + r * kStripeColumns), row.add(reflectors + r, sum), row.store(x + r * kStripeColumns);
    }
  }
}

void rotate(const double* rotations, int64_t count, double* stripe) {
  for (double* x = stripe; x < stripe + kStripeColumns; x += StripeRow::kSpan) {
    StripeRow lower, upper;
    lower.load(x + count * kStripeColumns);
    for (int64_t k = 0, r = count - 1; r >= 0; ++k, --r) {
      const double cosine = rotations[2 * k], sine = rotations[2 * k + 1];
      upper.load(x + r * kStripeColumns);
      UNROLL for (int i = 0; i < 4; ++i) {
        at(x + (r + 1) * kStripeColumns + i * kLanes) = sine * upper.v[i] + cosine * lower.v[i];
        lower.v[i] = cosine * upper.v[i] - sine * lower.v[i];
      }
    }
    lower.store(x);
  }
}

}  // namespace
}  // namespace ekmor
