#include "triangle.h"

#include <algorithm>

#include "pages.h"

namespace ekmor {

namespace {

std::shared_ptr<const Pattern> blocked(int64_t size, const int32_t* starts, const int32_t* rows) {
  std::vector<Block> blocks;
  std::vector<int32_t> block_rows;
  std::vector<int32_t> mark(size, -1), below;
  for (int32_t first = 0, end; first < size; first = end) {
    below.clear();
    int64_t entries = 0;
    for (end = first; end < size && end - first < kBlockColumns; ++end) {
      const size_t kept = below.size();
      int64_t own = 0;
      for (int32_t e = starts[end]; e < starts[end + 1]; ++e) {
        if (rows[e] <= end) continue;
        ++own;
        if (mark[rows[e]] != first) mark[rows[e]] = first, below.push_back(rows[e]);
      }
      const int64_t outside = std::count_if(below.begin(), below.end(), [end](int32_t row) { return row > end; });
      if (end > first && !is_worth_storing(end - first + 1, outside, entries + own)) {
        below.resize(kept);
        break;
      }
      entries += own;
    }
    below.erase(std::remove_if(below.begin(), below.end(), [end](int32_t row) { return row < end; }), below.end());
    std::sort(below.begin(), below.end());
    blocks.push_back({first, end - first, int32_t(below.size()), int64_t(block_rows.size()), 0});
    block_rows.insert(block_rows.end(), below.begin(), below.end());
  }
  return std::make_shared<Pattern>(size, std::move(blocks), std::move(block_rows));
}

// Clearing fresh pages takes a fifth of a small factorization's time. A larger one would hold too much memory idle.
constexpr size_t kMostSpareBytes = size_t(1) << 27;

std::shared_ptr<double[]> values_for(const std::shared_ptr<const Pattern>& pattern, int scalar) {
  const size_t count = pattern->value_count * scalar;
  const bool is_reused = scalar == 2 && count * sizeof(double) <= kMostSpareBytes;
  std::unique_ptr<double[]> values;
  if (const std::lock_guard<std::mutex> turn(pattern->spare_turn); is_reused && !pattern->spare_values.empty()) {
    values = std::move(pattern->spare_values.back());
    pattern->spare_values.pop_back();
  }
  if (!values) {
    values.reset(new double[count]);
    prefer_huge_pages(values.get(), count * sizeof(double));
  }
  if (!is_reused) return values;
  return {values.release(), [pattern](double* done) {
            const std::lock_guard<std::mutex> turn(pattern->spare_turn);
            pattern->spare_values.emplace_back(done);
          }};
}

}  // namespace

Pattern::Pattern(int64_t size, std::vector<Block> own_blocks, std::vector<int32_t> own_rows)
    : size(size), blocks(std::move(own_blocks)), rows(std::move(own_rows)) {
  for (Block& block : blocks) {
    block.value_start = value_count;
    value_count += stored_count(block.columns, block.rows);
  }
}

Triangle::Triangle(std::shared_ptr<const Pattern> pattern, int scalar)
    : pattern_(std::move(pattern)), scalar_(scalar), values_(values_for(pattern_, scalar)) {}

Triangle::Triangle(int64_t size, const int32_t* starts, const int32_t* rows, const double* values, int scalar,
                   const double* row_scale, const double* column_scale)
    : Triangle(blocked(size, starts, rows), scalar) {
  std::fill_n(values_.get(), pattern_->value_count * scalar, 0.0);
  std::vector<int32_t> place(size);
  for (const Block& block : pattern_->blocks) {
    const int32_t corner = block.columns * (block.columns - 1) / 2;
    for (int32_t c = 0; c < block.columns; ++c) place[block.first + c] = c * (c - 1) / 2;
    for (int32_t r = 0; r < block.rows; ++r) place[pattern_->rows[block.row_start + r]] = corner + r * block.columns;
    for (int32_t c = 0, column = block.first; c < block.columns; ++c, ++column)
      for (int64_t e = starts[column]; e < starts[column + 1]; ++e) {
        if (rows[e] <= column) continue;
        double* target = &values_[(block.value_start + place[rows[e]] + c) * scalar];
        const double *value = values + e * scalar, *factor = column_scale + int64_t(column) * scalar;
        const double weight = row_scale[rows[e]];
        if (scalar == 1) {
          target[0] = weight * value[0] * factor[0];
        } else {
          target[0] = weight * (value[0] * factor[0] - value[1] * factor[1]);
          target[1] = weight * (value[0] * factor[1] + value[1] * factor[0]);
        }
      }
  }
}

}  // namespace ekmor
