#include "triangle.h"

#include <algorithm>

#include "pages.h"

namespace ekmor {

Triangle::Triangle(int64_t size, const int32_t* starts, const int32_t* rows, const double* values, int scalar,
                   const double* row_scale, const double* column_scale)
    : size_(size), scalar_(scalar) {
  std::vector<int32_t> mark(size, -1), below;
  int64_t value_count = 0;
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
      // A few stored zeros cost less than another visit to the same rows.
      const int64_t columns = end - first + 1;
      const int64_t outside = std::count_if(below.begin(), below.end(), [end](int32_t row) { return row > end; });
      const int64_t stored = columns * (columns - 1) / 2 + columns * outside;
      if (end > first && 4 * stored > 5 * (entries + own) + 8) {
        below.resize(kept);
        break;
      }
      entries += own;
    }
    below.erase(std::remove_if(below.begin(), below.end(), [end](int32_t row) { return row < end; }), below.end());
    std::sort(below.begin(), below.end());
    const int32_t columns = end - first;
    blocks_.push_back({first, columns, int32_t(below.size()), int64_t(rows_.size()), value_count});
    rows_.insert(rows_.end(), below.begin(), below.end());
    value_count += (columns * (columns - 1) / 2 + int64_t(columns) * below.size()) * scalar;
  }

  values_.reserve(value_count);
  prefer_huge_pages(values_.data(), value_count * sizeof(double));
  values_.assign(value_count, 0.0);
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
