// The analysis of a symmetric pattern: where its factor has entries, and which columns update which.
#pragma once

#include "triangle.h"

namespace ekmor {

constexpr int kSupernodeBlocks = 8, kSupernodeColumns = kSupernodeBlocks * kBlockColumns;

// One block, or several full ones that form a dense trapezoid.
struct Supernode {
  int32_t first_block, blocks, first, columns;
  int32_t rows;  // below its own columns
  const int32_t* row_numbers;
};

// Of the source's rows, those from `row` on reach the target.
struct Update {
  int32_t source, row;
};

// Of [M B; B^T 0], where only the unknowns of M are eliminated. The border B may have no columns.
// Its columns are numbered after those of M, and have supernodes without blocks.
struct Analysis {
  // Both have sorted rows. Only their patterns are read.
  Analysis(const SparseView& matrix, const SparseView& border, int32_t border_size);
  Analysis(const Analysis&) = delete;

  // Lists of supernodes: whole subtrees, and then those above them one by one. Each needs only earlier ones.
  std::vector<std::vector<int32_t>> tasks(int threads) const;

  int32_t size, border_size, most_rows = 0;
  std::shared_ptr<const Pattern> pattern;
  std::vector<Supernode> supernodes;
  std::vector<int64_t> update_starts;  // by target
  std::vector<Update> updates;
  double operations = 0;  // multiplications in one factorization

 private:
  void find_supernodes();
  void find_updates();

  std::vector<int32_t> border_rows_, parent_;
  std::vector<double> work_;
};

}  // namespace ekmor
