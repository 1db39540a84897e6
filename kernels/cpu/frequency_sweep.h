// The responses L (s E - A)^-1 B of a small sparse system at many s, each by its own L D L^T.
#pragma once

#include <complex>

#include "symbolic.h"

namespace ekmor {

// The rows of `pencil` and of B have the signs that make s E - A symmetric.
struct SweptSystem {
  const Analysis& analysis;  // without a border
  SparseView pencil;         // A + j E
  SparseView inputs;         // B^T
  SparseView outputs;        // L
  const double* probe;
  double threshold;
};

// `responses` is count by outputs by inputs. One counts only where `is_sure` is set: the probe vector was solved well,
// and did not grow. The caller has a closer look at the others.
void sweep_frequencies(const LaneKernels& kernels, const SweptSystem& system, const std::complex<double>* s,
                       int64_t count, int threads, std::complex<double>* responses, bool* is_sure);

}  // namespace ekmor
