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

// A complex factor serves one solve, and the next follows at once. Clearing fresh pages for it would take up to half
// of its time. Under the first size the allocator reuses memory itself. Up to the second, one buffer serves any factor.
constexpr size_t kLeastSpareBytes = size_t(1) << 22, kCommonBytes = size_t(1) << 28;

std::shared_ptr<SpareValues> shared_spare() {
  static std::mutex turn;
  static std::weak_ptr<SpareValues> known;
  const std::lock_guard<std::mutex> held(turn);
  std::shared_ptr<SpareValues> spare = known.lock();
  if (!spare) known = spare = std::make_shared<SpareValues>();
  return spare;
}

std::unique_ptr<double[]> fresh_values(size_t bytes) {
  std::unique_ptr<double[]> values(new double[bytes / sizeof(double)]);
  prefer_huge_pages(values.get(), bytes);
  return values;
}

std::shared_ptr<double[]> values_for(const std::shared_ptr<const Pattern>& pattern, int scalar) {
  const size_t bytes = pattern->value_count * scalar * sizeof(double);
  if (scalar == 1 || bytes < kLeastSpareBytes) return fresh_values(bytes);
  const std::shared_ptr<SpareValues> spare = pattern->spare;
  SpareValues::Buffer buffer;
  if (const std::lock_guard<std::mutex> turn(spare->turn); !spare->buffers.empty()) {
    buffer = std::move(spare->buffers.back());
    spare->buffers.pop_back();
  }
  if (buffer.bytes < bytes) {
    buffer.values.reset();
    // Pages that are never touched cost nothing.
    buffer.bytes = std::max(bytes, kCommonBytes);
    buffer.values = fresh_values(buffer.bytes);
  }
  return {buffer.values.release(), [spare, room = buffer.bytes](double* done) {
            if (room > kCommonBytes) allow_reclaiming(done, room);
            const std::lock_guard<std::mutex> turn(spare->turn);
            spare->buffers.push_back({std::unique_ptr<double[]>(done), room});
          }};
}

}  // namespace

void free_spare_values() {
  const std::shared_ptr<SpareValues> spare = shared_spare();
  const std::lock_guard<std::mutex> turn(spare->turn);
  spare->buffers.clear();
}

Pattern::Pattern(int64_t size, std::vector<Block> own_blocks, std::vector<int32_t> own_rows)
    : size(size), blocks(std::move(own_blocks)), rows(std::move(own_rows)), spare(shared_spare()) {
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
