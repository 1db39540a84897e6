#include "symbolic.h"

#include <algorithm>
#include <numeric>

namespace ekmor {
namespace {

// The bordered matrix by rows, left of its diagonal and of its border.
struct LowerRows {
  LowerRows(const SparseView& matrix, const SparseView& border, int32_t border_size)
      : matrix(matrix), starts(border_size + 2, 0), columns(border.starts[border.rows]) {
    for (size_t e = 0; e < columns.size(); ++e) ++starts[border.columns[e] + 2];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (int32_t row = 0; row < border.rows; ++row)
      for (int32_t e = border.starts[row]; e < border.starts[row + 1]; ++e)
        columns[starts[border.columns[e] + 1]++] = row;
    starts.pop_back();
  }

  // Row r of the factor is the paths up the tree from the entries of row r. `node_of` names an entry's node, which is
  // `nodes` in the border. visit(node, r) is called once for each node on the paths, and gives the node's parent.
  template <class NodeOf, class Visit>
  void walk(size_t nodes, NodeOf node_of, Visit visit) const {
    std::vector<int32_t> seen(nodes + 1, -1);
    const int32_t size = matrix.rows, total = size + starts.size() - 1;
    for (int32_t row = 0; row < total; ++row) {
      const int32_t* entries = row < size ? matrix.columns : columns.data();
      const int32_t* bounds = row < size ? matrix.starts + row : starts.data() + (row - size);
      const int32_t *entry = entries + bounds[0], *end = entries + bounds[1];
      seen[node_of(std::min(row, size))] = row;
      for (; entry < end && *entry < row; ++entry)
        for (int32_t node = node_of(*entry); seen[node] != row; node = visit(node, row)) seen[node] = row;
    }
  }

  const SparseView matrix;
  std::vector<int32_t> starts, columns;
};

// From the last column down, a block takes the column before it if that one's parent is inside.
std::vector<Block> group_columns(const std::vector<int32_t>& parent, const std::vector<int32_t>& below) {
  std::vector<Block> blocks;
  for (int32_t end = parent.size(); end > 0; end = blocks.back().first) {
    Block block{end - 1, 1, below[end - 1], 0, 0};
    for (int64_t entries = block.rows; block.first > 0 && block.columns < kBlockColumns;
         --block.first, ++block.columns) {
      entries += below[block.first - 1];
      if (parent[block.first - 1] >= end || !is_worth_storing(block.columns + 1, block.rows, entries)) break;
    }
    blocks.push_back(block);
  }
  std::reverse(blocks.begin(), blocks.end());
  return blocks;
}

// A block's rows below it are all those of its last column, so elimination adds no others.
std::shared_ptr<const Pattern> factor_pattern(const LowerRows& lower) {
  const int32_t size = lower.matrix.rows;
  std::vector<int32_t> parent(size, size), below(size, 0);
  lower.walk(size, [](int32_t column) { return column; }, [&](int32_t column, int32_t row) {
    ++below[column];
    return parent[column] = std::min(parent[column], row);
  });
  std::vector<Block> blocks = group_columns(parent, below);
  std::vector<int32_t> block_of(size + 1, blocks.size()), above(blocks.size());
  std::vector<int64_t> filled(blocks.size());
  int64_t row_count = 0;
  for (int64_t b = blocks.size() - 1; b >= 0; --b) {
    std::fill_n(block_of.begin() + blocks[b].first, blocks[b].columns, b);
    above[b] = block_of[parent[blocks[b].first + blocks[b].columns - 1]];
  }
  for (size_t b = 0; b < blocks.size(); row_count += blocks[b++].rows) filled[b] = blocks[b].row_start = row_count;
  std::vector<int32_t> rows(row_count);
  lower.walk(blocks.size(), [&](int32_t column) { return block_of[column]; }, [&](int32_t b, int32_t row) {
    rows[filled[b]++] = row;
    return above[b];
  });
  return std::make_shared<Pattern>(size, std::move(blocks), std::move(rows));
}

}  // namespace

Analysis::Analysis(const SparseView& matrix, const SparseView& border, int32_t border_size)
    : size(matrix.rows), border_size(border_size), pattern(factor_pattern({matrix, border, border_size})) {
  find_supernodes();
  find_updates();
}

void Analysis::find_supernodes() {
  const Block* previous = nullptr;
  for (const Block& block : pattern->blocks) {
    const bool continues = previous && previous->columns == kBlockColumns && block.columns == kBlockColumns &&
                           previous->rows == block.rows + kBlockColumns &&
                           pattern->rows[previous->row_start] == block.first;
    if (!continues || supernodes.back().blocks == kSupernodeBlocks)
      supernodes.push_back({int32_t(&block - pattern->blocks.data()), 0, block.first, 0, 0, nullptr});
    Supernode& node = supernodes.back();
    ++node.blocks;
    node.columns += block.columns;
    node.rows = block.rows;
    node.row_numbers = pattern->rows.data() + block.row_start;
    previous = &block;
  }
  border_rows_.resize(border_size);
  std::iota(border_rows_.begin(), border_rows_.end(), size);
  for (int32_t first = 0; first < border_size; first += kSupernodeColumns) {
    const int32_t end = std::min(first + kSupernodeColumns, border_size);
    supernodes.push_back({0, 0, size + first, end - first, border_size - end, border_rows_.data() + end});
  }
  for (const Supernode& node : supernodes) most_rows = std::max(most_rows, node.columns + node.rows);
}

void Analysis::find_updates() {
  const int32_t count = supernodes.size();
  std::vector<int32_t> node_of(size + border_size);
  for (int32_t s = 0; s < count; ++s) std::fill_n(node_of.begin() + supernodes[s].first, supernodes[s].columns, s);
  const auto for_each_update = [&](auto visit) {
    for (int32_t s = 0; s < count && supernodes[s].blocks; ++s)
      for (int32_t r = 0, last = -1; r < supernodes[s].rows; ++r)
        if (const int32_t target = node_of[supernodes[s].row_numbers[r]]; target != last) visit(s, r, last = target);
  };
  update_starts.assign(count + 2, 0);
  for_each_update([&](int32_t, int32_t, int32_t target) { ++update_starts[target + 2]; });
  std::partial_sum(update_starts.begin(), update_starts.end(), update_starts.begin());
  updates.resize(update_starts.back());
  for_each_update([&](int32_t s, int32_t r, int32_t target) { updates[update_starts[target + 1]++] = {s, r}; });

  for (const Supernode& node : supernodes) {
    const bool is_root = !node.rows || node.row_numbers[0] >= size;
    parent_.push_back(is_root ? -1 : node_of[node.row_numbers[0]]);
    const double height = node.rows + node.columns / 2.0, own = node.blocks ? node.columns * height * height / 2 : 0;
    operations += own;
    // A supernode costs some hundred operations however small it is.
    work_.push_back(own + 500);
  }
  for (int32_t s = 0; s < count; ++s)
    if (parent_[s] >= 0) work_[parent_[s]] += work_[s];
}

std::vector<std::vector<int32_t>> Analysis::tasks(int threads) const {
  const int32_t count = supernodes.size();
  const double share = (operations + 500.0 * count) / (16 * threads);
  std::vector<int32_t> task_of(count, -1);
  int32_t subtrees = 0;
  double gathered = share;
  for (int32_t s = count - 1; s >= 0; --s) {
    if (!supernodes[s].blocks || work_[s] > share) continue;
    if (parent_[s] >= 0 && task_of[parent_[s]] >= 0) {
      task_of[s] = task_of[parent_[s]];
      continue;
    }
    // Small subtrees are gathered into one task.
    if (gathered + work_[s] > share) ++subtrees, gathered = 0;
    gathered += work_[s];
    task_of[s] = subtrees - 1;
  }
  std::vector<std::vector<int32_t>> lists(subtrees);
  for (int32_t s = 0; s < count; ++s) (task_of[s] < 0 ? lists.emplace_back() : lists[task_of[s]]).push_back(s);
  return lists;
}

}  // namespace ekmor
