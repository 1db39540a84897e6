// Matrices of a few dozen rows, on which a call of NumPy costs more than its arithmetic.
#pragma once
#include <complex>
#include <cstdint>

namespace ekmor {

struct DenseView {
  const double* values;
  int64_t rows, columns, row_stride, column_stride;
  double operator()(int64_t row, int64_t column) const { return values[row * row_stride + column * column_stride]; }
};

struct DenseSystem {
  DenseView E, A, B, L, D;
};

// out[k] = L (s[k] E - A)^-1 B + D, by rows. False if a pivot is zero or not finite.
bool dense_responses(const DenseSystem& system, const std::complex<double>* s, int64_t count,
                     std::complex<double>* out);

struct ComplexColumn {
  const std::complex<double>* values;
  int64_t stride;
};

// The largest difference over the largest exact entry. Zero if none differs, and at most 1e300, which NaN gives too.
double relative_error(ComplexColumn found, ComplexColumn exact, int64_t size);

// Of `total` vectors, the first `used` are orthonormal or zero. The others become a basis of what is new in them,
// followed by zeros. A share of a vector under `drop` is not new. Returns how many are.
int64_t extend_basis(double* basis, int64_t used, int64_t total, int64_t size, double drop);

}  // namespace ekmor
