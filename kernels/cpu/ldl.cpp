// Left-looking: a block's columns lie in the lanes of a panel, and each earlier block that reaches them is
// subtracted by the same inner loop that the forward sweep has.
#include "ldl.h"

#include <algorithm>
#include <cmath>
#include <complex>

#include "symbolic.h"

namespace ekmor {
namespace {

using Complex = std::complex<double>;

// Without the standard product's recovery of infinities, which is a library call.
inline Complex times(Complex a, Complex b) {
  return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}
inline double times(double a, double b) { return a * b; }
inline double magnitude(Complex a) { return std::fabs(a.real()) + std::fabs(a.imag()); }
inline double magnitude(double a) { return std::fabs(a); }

// Rows of kBlockColumns numbers, laid out as the lane kernels want them.
template <class T>
class Panel {
 public:
  static constexpr int kWidth = kBlockColumns * sizeof(T) / sizeof(double);
  explicit Panel(size_t rows) : memory_(rows * kWidth + 8), data(cache_aligned(memory_.data())) {}
  void clear(size_t rows) { std::fill_n(data, rows * kWidth, 0.0); }
  T get(size_t row, int lane) const {
    const double* at = data + row * kWidth + lane;
    if constexpr (kWidth == kBlockColumns) return *at;
    else return {at[0], at[kBlockColumns]};
  }
  void set(size_t row, int lane, T value) {
    data[row * kWidth + lane] = std::real(value);
    if (kWidth > kBlockColumns) data[row * kWidth + lane + kBlockColumns] = std::imag(value);
  }

 private:
  std::vector<double> memory_;

 public:
  double* const data;
};

template <class T>
class Elimination {
 public:
  Elimination(const LaneKernels& kernels, const SparseView& matrix, Triangle& factor, double* inverse_pivots)
      : subtract_(factor.scalar() == 1 ? kernels.subtract_real : kernels.subtract_complex),
        matrix_(matrix),
        lower_(factor.view()),
        values_(factor.values()),
        inverse_pivots_(reinterpret_cast<T*>(inverse_pivots)),
        pivots_(matrix.rows),
        place_(matrix.rows),
        waiting_at_(matrix.rows, -1),
        next_(lower_.block_count),
        used_rows_(lower_.block_count),
        front_(kBlockColumns + most_rows()),
        weights_(kBlockColumns) {}

  bool run(const double* scale, double threshold) {
    for (int32_t b = 0; b < lower_.block_count; ++b) {
      const Block& block = lower_.blocks[b];
      gather(block);
      for (int32_t column = block.first; column < block.first + block.columns; ++column)
        for (int32_t source = waiting_at_[column], later; source >= 0; source = later) {
          later = next_[source];
          subtract(source, block);
        }
      if (!divide(block, scale, threshold)) return false;
      wait(b);
    }
    return true;
  }

 private:
  int32_t most_rows() const {
    int32_t most = 0;
    for (int64_t b = 0; b < lower_.block_count; ++b) most = std::max(most, lower_.blocks[b].rows);
    return most;
  }

  void gather(const Block& block) {
    front_.clear(block.columns + block.rows);
    for (int c = 0; c < block.columns; ++c) place_[block.first + c] = c;
    for (int32_t r = 0; r < block.rows; ++r) place_[lower_.rows[block.row_start + r]] = block.columns + r;
    const T* entries = reinterpret_cast<const T*>(matrix_.values);
    for (int32_t c = 0, column = block.first; c < block.columns; ++c, ++column)
      for (int32_t e = matrix_.starts[column]; e < matrix_.starts[column + 1]; ++e)
        if (matrix_.columns[e] >= column) front_.set(place_[matrix_.columns[e]], c, entries[e]);
  }

  // A finished block waits at the first of its rows that is not yet a pivot.
  void wait(int32_t b) {
    const Block& block = lower_.blocks[b];
    if (used_rows_[b] == block.rows) return;
    int32_t& list = waiting_at_[lower_.rows[block.row_start + used_rows_[b]]];
    next_[b] = list;
    list = b;
  }

  void subtract(int32_t b, const Block& target) {
    const Block& source = lower_.blocks[b];
    const int32_t *rows = lower_.rows + source.row_start + used_rows_[b], left = source.rows - used_rows_[b];
    const T* values =
        reinterpret_cast<const T*>(values_ + source.value_start) + stored_count(source.columns, used_rows_[b]);
    weights_.clear(source.columns);
    for (int32_t r = 0; r < left && rows[r] < target.first + target.columns; ++r, ++used_rows_[b])
      for (int c = 0; c < source.columns; ++c)
        weights_.set(c, rows[r] - target.first, times(values[r * source.columns + c], pivots_[source.first + c]));
    subtract_(source.columns, weights_.data, left, rows, reinterpret_cast<const double*>(values), place_.data(),
              front_.data);
    wait(b);
  }

  // Row by row, front = L D corner^T is solved for L, and in the corner for D too.
  bool divide(const Block& block, const double* scale, double threshold) {
    T* const corner = reinterpret_cast<T*>(values_ + block.value_start);
    T *out = corner, undivided[kBlockColumns];
    bool is_stable = true;
    for (int32_t r = 0; r < block.columns + block.rows; ++r) {
      const bool in_corner = r < block.columns;
      const int32_t row = in_corner ? block.first + r : lower_.rows[block.row_start + r - block.columns];
      const T* earlier = corner;
      for (int c = 0; c < std::min(r + 1, block.columns); ++c) {
        T rest = front_.get(r, c);
        for (int d = 0; d < c; ++d) rest -= times(undivided[d], *earlier++);
        if (c == r) {
          pivots_[row] = rest;
          inverse_pivots_[row] = 1.0 / rest;
          is_stable &= std::isfinite(magnitude(inverse_pivots_[row]));
        } else {
          undivided[c] = rest;
          *out = times(rest, inverse_pivots_[block.first + c]);
          is_stable &= threshold * magnitude(*out++) * scale[row] <= scale[block.first + c];
        }
      }
    }
    return is_stable;
  }

  const Subtract subtract_;
  const SparseView matrix_;
  const TriangleView lower_;
  double* const values_;
  T* const inverse_pivots_;
  std::vector<T> pivots_;
  std::vector<int32_t> place_, waiting_at_, next_, used_rows_;
  Panel<T> front_, weights_;
};

}  // namespace

std::optional<Triangle> factor_symmetric(const LaneKernels& kernels, const SparseView& matrix, int scalar,
                                         const double* scale, double threshold, double* inverse_pivots) {
  std::optional<Triangle> factor = empty_factor(matrix, scalar);
  const bool done = scalar == 1 ? Elimination<double>(kernels, matrix, *factor, inverse_pivots).run(scale, threshold)
                                : Elimination<Complex>(kernels, matrix, *factor, inverse_pivots).run(scale, threshold);
  if (!done) factor.reset();
  return factor;
}

}  // namespace ekmor
