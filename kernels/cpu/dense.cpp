#include "dense.h"

#include <algorithm>
#include <cmath>
#include <vector>

namespace ekmor {
namespace {

using Complex = std::complex<double>;

// [sE - A | B], with each row's real parts before its imaginary parts so that the loops vectorize.
class Tableau {
 public:
  explicit Tableau(const DenseSystem& system)
      : system_(system), order_(system.A.rows), width_(order_ + system.B.columns), values_(2 * order_ * width_) {}

  bool solve(Complex s) {
    fill(s);
    for (int64_t k = 0; k < order_; ++k) {
      if (!take_pivot(k)) return false;
      for (int64_t r = k + 1; r < order_; ++r) subtract(r, k, k + 1);
    }
    for (int64_t k = order_ - 1; k > 0; --k)
      for (int64_t r = 0; r < k; ++r) subtract(r, k, order_);
    return true;
  }

  Complex state(int64_t r, int64_t input) { return at(r, order_ + input); }

 private:
  double* row(int64_t r) { return values_.data() + 2 * r * width_; }
  Complex at(int64_t r, int64_t c) { return {row(r)[c], row(r)[width_ + c]}; }
  double size(int64_t r, int64_t c) { return std::abs(row(r)[c]) + std::abs(row(r)[width_ + c]); }

  void fill(Complex s) {
    for (int64_t r = 0; r < order_; ++r) {
      double *re = row(r), *im = re + width_;
      for (int64_t c = 0; c < order_; ++c)
        re[c] = s.real() * system_.E(r, c) - system_.A(r, c), im[c] = s.imag() * system_.E(r, c);
      for (int64_t c = order_; c < width_; ++c) re[c] = system_.B(r, c - order_), im[c] = 0;
    }
  }

  // The row with the largest entry of column k becomes row k, divided by that entry.
  bool take_pivot(int64_t k) {
    int64_t best = k;
    for (int64_t r = k + 1; r < order_; ++r)
      if (size(r, k) > size(best, k)) best = r;
    if (!std::isnormal(size(best, k))) return false;
    if (best != k) std::swap_ranges(row(k), row(k + 1), row(best));
    const Complex inverse = 1.0 / at(k, k);
    double *re = row(k), *im = re + width_;
    for (int64_t c = k + 1; c < width_; ++c) {
      const double real = inverse.real() * re[c] - inverse.imag() * im[c];
      im[c] = inverse.real() * im[c] + inverse.imag() * re[c];
      re[c] = real;
    }
    return true;
  }

  // From column `first` on, row r loses row k times its own entry k.
  void subtract(int64_t r, int64_t k, int64_t first) {
    const Complex share = at(r, k);
    if (share == 0.0) return;
    double *__restrict re = row(r), *__restrict im = re + width_;
    const double *other_re = row(k), *other_im = other_re + width_;
    for (int64_t c = first; c < width_; ++c) {
      re[c] -= share.real() * other_re[c] - share.imag() * other_im[c];
      im[c] -= share.real() * other_im[c] + share.imag() * other_re[c];
    }
  }

  const DenseSystem& system_;
  const int64_t order_, width_;
  std::vector<double> values_;
};

double dot(const double* a, const double* b, int64_t size) {
  double sums[4] = {};
  int64_t at = 0;
  for (; at + 4 <= size; at += 4)
    for (int i = 0; i < 4; ++i) sums[i] += a[at + i] * b[at + i];
  for (; at < size; ++at) sums[0] += a[at] * b[at];
  return sums[0] + sums[1] + (sums[2] + sums[3]);
}

void normalize(double* x, int64_t size) {
  if (const double length = std::sqrt(dot(x, x, size)))
    for (int64_t at = 0; at < size; ++at) x[at] /= length;
}

// x loses its share of each vector from `first` up to `last`.
void remove_shares(const double* first, const double* last, double* x, int64_t size) {
  for (; first < last; first += size) {
    const double share = dot(first, x, size);
    for (int64_t at = 0; at < size; ++at) x[at] -= share * first[at];
  }
}

// The modulus is slow, so it is skipped where a bound rules it out. NaN stays.
void keep_larger(double& largest, Complex value) {
  if (!(std::abs(value.real()) + std::abs(value.imag()) <= largest) && !std::isnan(largest))
    if (const double modulus = std::abs(value); !(modulus <= largest)) largest = modulus;
}

}  // namespace

double relative_error(ComplexColumn found, ComplexColumn exact, int64_t size) {
  double error = 0, largest = 0;
  for (int64_t at = 0; at < size; ++at) {
    keep_larger(error, found.values[at * found.stride] - exact.values[at * exact.stride]);
    keep_larger(largest, exact.values[at * exact.stride]);
  }
  return error == 0 ? 0 : error / largest <= 1e300 ? error / largest : 1e300;
}

bool dense_responses(const DenseSystem& system, const Complex* s, int64_t count, Complex* out) {
  Tableau tableau(system);
  const int64_t inputs = system.D.columns;
  for (int64_t k = 0; k < count; ++k) {
    if (!tableau.solve(s[k])) return false;
    for (int64_t output = 0; output < system.D.rows; ++output, out += inputs) {
      for (int64_t input = 0; input < inputs; ++input) out[input] = system.D(output, input);
      for (int64_t r = 0; r < system.L.columns; ++r)
        if (const double weight = system.L(output, r))
          for (int64_t input = 0; input < inputs; ++input) out[input] += weight * tableau.state(r, input);
    }
  }
  return true;
}

int64_t extend_basis(double* basis, int64_t used, int64_t total, int64_t size, double drop) {
  double *const fresh = basis + used * size, *const end = basis + total * size;
  for (double* x = fresh; x < end; x += size) {
    normalize(x, size);
    remove_shares(basis, fresh, x, size);
  }
  // Gram-Schmidt with the longest remainder first, which reveals the rank.
  int64_t count = 0;
  for (double* next = fresh; next < end; next += size, ++count) {
    double *longest = next, square = dot(next, next, size);
    for (double* x = next + size; x < end; x += size)
      if (const double own = dot(x, x, size); own > square) longest = x, square = own;
    // Written so that NaN stays alive and reaches the caller's check.
    if (square <= drop * drop) break;
    if (longest != next) std::swap_ranges(next, next + size, longest);
    // Scaling up what was left also scales up its rounding errors along the basis.
    normalize(next, size);
    remove_shares(basis, next, next, size);
    normalize(next, size);
    for (double* x = next + size; x < end; x += size) remove_shares(next, next + size, x, size);
  }
  std::fill(fresh + count * size, end, 0.0);
  return count;
}

}  // namespace ekmor
