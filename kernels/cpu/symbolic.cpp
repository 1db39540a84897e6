#include "symbolic.h"

#include <algorithm>

namespace ekmor {
namespace {

// Row r of the factor is the paths up the tree from the entries of row r. `node_of` names an entry's node;
// visit(node, r) is called once for each node on them, and gives the node's parent.
template <class NodeOf, class Visit>
void walk_rows(const SparseView& matrix, size_t nodes, NodeOf node_of, Visit visit) {
  std::vector<int32_t> seen(nodes, -1);
  for (int32_t row = 0; row < matrix.rows; ++row) {
    seen[node_of(row)] = row;
    for (int32_t e = matrix.starts[row]; e < matrix.starts[row + 1] && matrix.columns[e] < row; ++e)
      for (int32_t node = node_of(matrix.columns[e]); seen[node] != row; node = visit(node, row)) seen[node] = row;
  }
}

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

}  // namespace

Triangle empty_factor(const SparseView& matrix, int scalar) {
  const int32_t size = matrix.rows;
  std::vector<int32_t> parent(size, size), below(size, 0);
  walk_rows(matrix, size, [](int32_t column) { return column; }, [&](int32_t column, int32_t row) {
    ++below[column];
    return parent[column] = std::min(parent[column], row);
  });

  std::vector<Block> blocks = group_columns(parent, below);
  std::vector<int32_t> block_of(size), filled(blocks.size(), 0);
  int64_t row_count = 0;
  for (size_t b = 0; b < blocks.size(); ++b) {
    std::fill_n(block_of.begin() + blocks[b].first, blocks[b].columns, b);
    blocks[b].row_start = row_count;
    row_count += blocks[b].rows;
  }
  std::vector<int32_t> rows(row_count);
  walk_rows(matrix, blocks.size(), [&](int32_t column) { return block_of[column]; }, [&](int32_t b, int32_t row) {
    rows[blocks[b].row_start + filled[b]++] = row;
    return block_of[rows[blocks[b].row_start]];
  });
  return Triangle(size, scalar, std::move(blocks), std::move(rows));
}

}  // namespace ekmor
