// L D L^T of a real or complex symmetric matrix, in the order given and straight into the sweeps' blocks.
#pragma once

#include <optional>

#include "symbolic.h"

namespace ekmor {

// `matrix` and the real `border` have the patterns that were analysed.
struct Factoring {
  const Analysis& analysis;
  SparseView matrix, border;
  int scalar;  // the doubles a number of `matrix`, `inverse_pivots` and `transfer`
  const double* scale;
  double threshold;
  int threads;
  double* inverse_pivots;
  double* transfer;  // receives border^T matrix^-1 border
};

// Nothing is returned where rows would have to be exchanged: where a pivot of scale * matrix * scale is under
// `threshold` of its column.
std::optional<Triangle> factor_symmetric(const LaneKernels& kernels, const Factoring& job);

// One solve with L D L^T, in place. The rows of a border are passed over.
void solve_one(const Triangle& lower, const double* inverse_pivots, double* x);

// Powers of two that bring the largest entry in each row of scale * matrix * scale near one. False if a row is zero.
bool equilibrate(const SparseView& matrix, int scalar, double* scale);

}  // namespace ekmor
