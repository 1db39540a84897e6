#include "triangle.h"

#include <algorithm>

#include "pages.h"

namespace ekmor {

Triangle::Triangle(int64_t size, int scalar, std::vector<Block> blocks, std::vector<int32_t> rows)
    : size_(size), scalar_(scalar), blocks_(std::move(blocks)), rows_(std::move(rows)) {
  allocate();
}

void Triangle::allocate() {
  int64_t count = 0;
  for (Block& block : blocks_) {
    block.value_start = count;
    count += stored_count(block.columns, block.rows) * scalar_;
  }
  values_.reserve(count);
  prefer_huge_pages(values_.data(), count * sizeof(double));
  values_.assign(count, 0.0);
}

Triangle::Triangle(int64_t size, const int32_t* starts, const int32_t* rows, const double* values, int scalar,
                   const double* row_scale, const double* column_scale)
    : size_(size), scalar_(scalar) {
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
    blocks_.push_back({first, end - first, int32_t(below.size()), int64_t(rows_.size()), 0});
    rows_.insert(rows_.end(), below.begin(), below.end());
  }

  allocate();
  std::vector<int32_t>& place = mark;
  for (const Block& block : blocks_) {
    const int32_t corner = block.columns * (block.columns - 1) / 2;
    for (int32_t c = 0; c < block.columns; ++c) place[block.first + c] = c * (c - 1) / 2;
    for (int32_t r = 0; r < block.rows; ++r) place[rows_[block.row_start + r]] = corner + r * block.columns;
    for (int32_t c = 0, column = block.first; c < block.columns; ++c, ++column)
      for (int64_t e = starts[column]; e < starts[column + 1]; ++e) {
        if (rows[e] <= column) continue;
        double* target = &values_[block.value_start + int64_t(place[rows[e]] + c) * scalar];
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
