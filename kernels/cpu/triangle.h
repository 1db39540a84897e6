// A triangular factor, in the dense blocks that the sweeps read.
#pragma once
#include <vector>

#include "lanes.h"

namespace ekmor {

// The numbers in a block of this shape.
inline int64_t stored_count(int64_t columns, int64_t rows) { return columns * (columns - 1) / 2 + columns * rows; }

// A few stored zeros cost less than another visit to the same rows.
inline bool is_worth_storing(int64_t columns, int64_t rows, int64_t entries) {
  return 4 * stored_count(columns, rows) <= 5 * entries + 8;
}

class Triangle {
 public:
  // Zeros in these blocks, whose value_start is set here.
  Triangle(int64_t size, int scalar, std::vector<Block> blocks, std::vector<int32_t> rows);
  // From compressed columns.
  // Entry (i, j) becomes row_scale[i] * value * column_scale[j]; the diagonal is taken as one.
  // `scalar` is the doubles a number: with 2, values and column_scale are complex.
  Triangle(int64_t size, const int32_t* starts, const int32_t* rows, const double* values, int scalar,
           const double* row_scale, const double* column_scale);

  TriangleView view() const { return {blocks_.data(), int64_t(blocks_.size()), rows_.data(), values_.data()}; }
  int64_t size() const { return size_; }
  int scalar() const { return scalar_; }
  double* values() { return values_.data(); }

 private:
  void allocate();

  int64_t size_;
  int scalar_;
  std::vector<Block> blocks_;
  std::vector<int32_t> rows_;
  std::vector<double> values_;
};

}  // namespace ekmor
