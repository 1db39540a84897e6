// Where the factor of a symmetric matrix has entries, found from its elimination tree.
#pragma once
#include "triangle.h"

namespace ekmor {

// Zeros, in the blocks that the factor fills. Only the pattern below the diagonal is read.
// A block's rows below it are all those of its last column, so elimination adds no others.
Triangle empty_factor(const SparseView& matrix, int scalar);

}  // namespace ekmor
