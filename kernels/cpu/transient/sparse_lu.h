// A complex sparse LU with partial pivoting, by Gilbert and Peierls' method. It suits the small circuits that are
// stepped, where a factor has to cost microseconds. The unknowns come in a fill-reducing order.
#pragma once
#include <algorithm>
#include <complex>
#include <cstdint>
#include <stdexcept>
#include <vector>

namespace ekmor {

using Complex = std::complex<double>;

// The standard product checks for infinities, at several times the cost.
inline Complex times(Complex a, Complex b) {
  return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}

inline double magnitude(Complex z) { return std::abs(z.real()) + std::abs(z.imag()); }

template <class T>
struct Columns {
  std::vector<int32_t> starts{0}, rows;
  std::vector<T> values;

  int32_t count() const { return int32_t(starts.size()) - 1; }
  void append(int32_t row, T value) { rows.push_back(row), values.push_back(value); }
  void close() { starts.push_back(int32_t(rows.size())); }

  template <class Visit>
  void each(int32_t column, Visit visit) const {
    for (int32_t at = starts[column]; at < starts[column + 1]; ++at) visit(rows[at], values[at]);
  }
};

class SparseLU {
 public:
  explicit SparseLU(const Columns<Complex>& matrix)
      : size_(matrix.count()), row_scale_(size_), place_(size_, -1), inverse_pivots_(size_) {
    for (size_t at = 0; at < matrix.rows.size(); ++at)
      row_scale_[matrix.rows[at]] = std::max(row_scale_[matrix.rows[at]], magnitude(matrix.values[at]));
    for (double& scale : row_scale_) scale = 1 / scale;
    std::vector<Complex> x(size_);
    Reach reach(size_);
    for (int32_t column = 0; column < size_; ++column) {
      reach.rows.clear();
      matrix.each(column, [&](int32_t row, Complex value) {
        x[row] = value * row_scale_[row];
        search(row, column, reach);
      });
      eliminate(column, reach.rows, x);
    }
    for (int32_t& row : lower_.rows) row = place_[row];
  }

  size_t entries() const { return lower_.rows.size() + upper_.rows.size() + size_; }

  void solve(const Complex* right, Complex* x) const {
    for (int32_t row = 0; row < size_; ++row) x[place_[row]] = right[row] * row_scale_[row];
    for (int32_t column = 0; column < size_; ++column) subtract(lower_, column, x[column], x);
    for (int32_t column = size_; column--;)
      subtract(upper_, column, x[column] = times(x[column], inverse_pivots_[column]), x);
  }

 private:
  // The diagonal keeps the order's sparsity, so it is the pivot unless it is under this share of its column.
  static constexpr double kThreshold = 0.01;

  struct Reach {
    explicit Reach(int32_t size) : seen_in(size, -1) {}
    std::vector<int32_t> seen_in, rows;
    std::vector<std::pair<int32_t, int32_t>> path;  // rows, and how many of their entries are done
  };

  static void subtract(const Columns<Complex>& factor, int32_t column, Complex known, Complex* x) {
    factor.each(column, [&](int32_t row, Complex value) { x[row] -= times(value, known); });
  }

  // Lists the rows that this one fills, each after all that it fills in turn.
  void search(int32_t first, int32_t column, Reach& reach) const {
    auto visit = [&](int32_t row) {
      if (reach.seen_in[row] != column) reach.seen_in[row] = column, reach.path.emplace_back(row, 0);
    };
    for (visit(first); !reach.path.empty();) {
      auto& [row, done] = reach.path.back();
      const int32_t own = place_[row];
      if (own >= 0 && lower_.starts[own] + done < lower_.starts[own + 1])
        visit(lower_.rows[lower_.starts[own] + done++]);
      else
        reach.rows.push_back(row), reach.path.pop_back();
    }
  }

  void eliminate(int32_t column, const std::vector<int32_t>& rows, std::vector<Complex>& x) {
    int32_t pivot = -1;
    double largest = 0;
    for (auto row = rows.rbegin(); row != rows.rend(); ++row) {
      if (place_[*row] >= 0) {
        upper_.append(place_[*row], x[*row]);
        subtract(lower_, place_[*row], x[*row], x.data());
      } else if (magnitude(x[*row]) > largest) {
        largest = magnitude(x[pivot = *row]);
      }
    }
    if (pivot < 0) throw std::domain_error("singular");
    if (place_[column] < 0 && magnitude(x[column]) >= kThreshold * largest) pivot = column;
    place_[pivot] = column;
    inverse_pivots_[column] = 1.0 / x[pivot];
    for (int32_t row : rows) {
      if (place_[row] < 0) lower_.append(row, times(x[row], inverse_pivots_[column]));
      x[row] = 0;
    }
    lower_.close(), upper_.close();
  }

  int32_t size_;
  std::vector<double> row_scale_;
  std::vector<int32_t> place_;  // of each row among the pivots
  std::vector<Complex> inverse_pivots_;
  Columns<Complex> lower_, upper_;
};

}  // namespace ekmor
