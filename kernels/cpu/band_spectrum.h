// The eigenvalues of a symmetric band, and a few columns in its eigenvectors, which are never formed.
#pragma once

#include "lanes.h"

namespace ekmor {

struct BandProblem {
  double* matrix;  // square and by columns, with the band in its lower half; it is used up as workspace
  int64_t size;
  int width;  // the diagonals below the main one, fewer than half the size
  double* B;  // by rows; it becomes V^T B
  int64_t columns;
  int threads;
};

// The values come in no order. False if the iteration does not converge.
bool band_spectrum(const LaneKernels& kernels, const BandProblem& problem, double* values);

}  // namespace ekmor
