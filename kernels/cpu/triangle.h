// A triangular factor, in the dense blocks that the sweeps read.
#pragma once

#include <memory>
#include <mutex>
#include <vector>

#include "lanes.h"

namespace ekmor {

// The numbers in a block of this shape.
inline int64_t stored_count(int64_t columns, int64_t rows) { return columns * (columns - 1) / 2 + columns * rows; }

// A few stored zeros cost less than another visit to the same rows.
inline bool is_worth_storing(int64_t columns, int64_t rows, int64_t entries) {
  return 4 * stored_count(columns, rows) <= 5 * entries + 8;
}

struct SpareValues {
  struct Buffer {
    std::unique_ptr<double[]> values;
    size_t bytes = 0;
  };
  std::vector<Buffer> buffers;
  std::mutex turn;
};

// Gives back the memory that waits for the next complex factor.
void free_spare_values();

// Where a triangle has entries. The factors at all expansion points share one.
struct Pattern {
  // Sets each block's value_start.
  Pattern(int64_t size, std::vector<Block> blocks, std::vector<int32_t> rows);

  int64_t size, value_count = 0;
  std::vector<Block> blocks;
  std::vector<int32_t> rows;
  // The memory of complex factors that are done with. All patterns share it, and it is freed with the last of them.
  const std::shared_ptr<SpareValues> spare;
};

class Triangle {
 public:
  // With its values not yet set. `scalar` is the doubles a number: 1, or 2 for complex ones.
  Triangle(std::shared_ptr<const Pattern> pattern, int scalar);
  // From compressed columns.
  // Entry (i, j) becomes row_scale[i] * value * column_scale[j]; the diagonal is taken as one.
  // If values are complex, so is column_scale.
  Triangle(int64_t size, const int32_t* starts, const int32_t* rows, const double* values, int scalar,
           const double* row_scale, const double* column_scale);

  TriangleView view() const {
    return {pattern_->blocks.data(), int64_t(pattern_->blocks.size()), pattern_->rows.data(), values_.get()};
  }
  int64_t size() const { return pattern_->size; }
  int scalar() const { return scalar_; }
  double* values() { return values_.get(); }

  bool is_plain = false;  // its elimination met no large multiplier and no small pivot

 private:
  std::shared_ptr<const Pattern> pattern_;
  int scalar_;
  std::shared_ptr<double[]> values_;
};

}  // namespace ekmor
