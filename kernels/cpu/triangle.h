// A triangular factor, repacked from compressed columns into the dense blocks that the sweeps read.
#pragma once
#include <vector>

#include "lanes.h"

namespace ekmor {

class Triangle {
 public:
  // Entry (i, j) becomes row_scale[i] * value * column_scale[j]; the diagonal is taken as one.
  // `scalar` is the doubles a number: with 2, values and column_scale are complex.
  Triangle(int64_t size, const int32_t* starts, const int32_t* rows, const double* values, int scalar,
           const double* row_scale, const double* column_scale);

  TriangleView view() const { return {blocks_.data(), int64_t(blocks_.size()), rows_.data(), values_.data()}; }
  int64_t size() const { return size_; }
  int scalar() const { return scalar_; }

 private:
  int64_t size_;
  int scalar_;
  std::vector<Block> blocks_;
  std::vector<int32_t> rows_;
  std::vector<double> values_;
};

}  // namespace ekmor
