// L D L^T of a real or complex symmetric matrix, in the order given and straight into the sweeps' blocks.
#pragma once
#include <optional>

#include "triangle.h"

namespace ekmor {

// `matrix` has sorted rows and `scalar` doubles a value, as has `inverse_pivots`. Nothing is returned where rows
// would have to be exchanged: where a pivot of scale * matrix * scale is under `threshold` of its column.
std::optional<Triangle> factor_symmetric(const LaneKernels& kernels, const SparseView& matrix, int scalar,
                                         const double* scale, double threshold, double* inverse_pivots);

}  // namespace ekmor
