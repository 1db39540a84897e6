// Left-looking by supernodes. A supernode's columns lie in the lanes of its front, and each earlier supernode that
// reaches them is subtracted as one dense product. The order of all sums is the same on any number of threads.
#include "ldl.h"

#include <algorithm>
#include <cmath>
#include <complex>

#include "threads.h"

namespace ekmor {
namespace {

using Complex = std::complex<double>;

// In the scaled matrix: pivoting would allow larger multipliers, and a singular one would have a far smaller pivot.
constexpr double kPlainMultiplier = 10, kPlainInversePivot = 1e6;

// Without the standard product's recovery of infinities, which is a library call.
inline Complex times(Complex a, Complex b) {
  return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}
inline double times(double a, double b) { return a * b; }
inline double inverse(double a) { return 1 / a; }
// Smith's quotient, which squares nothing and so does not overflow.
inline Complex inverse(Complex a) {
  const bool is_mostly_real = std::fabs(a.real()) >= std::fabs(a.imag());
  const double larger = is_mostly_real ? a.real() : a.imag(), smaller = is_mostly_real ? a.imag() : a.real();
  const double ratio = smaller / larger, size = 1 / (larger + smaller * ratio);
  return is_mostly_real ? Complex(size, -ratio * size) : Complex(ratio * size, -size);
}
inline double magnitude(Complex a) { return std::fabs(a.real()) + std::fabs(a.imag()); }
inline double magnitude(double a) { return std::fabs(a); }

// Rows of kBlockColumns numbers, laid out as the lane kernels want them.
template <class T>
class Panel {
 public:
  static constexpr int kWidth = kBlockColumns * sizeof(T) / sizeof(double);

  explicit Panel(size_t rows) : memory_(rows * kWidth + 8), data_(cache_aligned(memory_.data())) {}

  double* row(size_t index) const { return data_ + index * kWidth; }
  void clear(size_t rows) { std::fill_n(data_, rows * kWidth, 0.0); }
  T get(size_t index, int lane) const {
    if constexpr (kWidth == kBlockColumns) return row(index)[lane];
    else return {row(index)[lane], row(index)[lane + kBlockColumns]};
  }
  void set(size_t index, int lane, T value) {
    row(index)[lane] = std::real(value);
    if (kWidth > kBlockColumns) row(index)[lane + kBlockColumns] = std::imag(value);
  }

 private:
  std::vector<double> memory_;
  double* data_;
};

// What the threads of one factorization share.
template <class T>
struct Progress {
  explicit Progress(const Analysis& analysis) : pivots(analysis.size), done(analysis.supernodes.size()) {}

  std::vector<T> pivots;
  std::vector<std::atomic<bool>> done;
  std::atomic<bool> failed{false}, is_doubtful{false};
};

// One thread's work. The front has a stripe of `height_` rows for each kBlockColumns columns of the supernode.
template <class T>
class Elimination {
 public:
  Elimination(const LaneKernels& kernels, const Factoring& job, Triangle& factor, Progress<T>& progress)
      : subtract_(job.scalar == 1 ? kernels.subtract_real : kernels.subtract_complex),
        divide_(job.scalar == 1 ? kernels.divide_real : kernels.divide_complex),
        job_(job),
        analysis_(job.analysis),
        blocks_(analysis_.pattern->blocks.data()),
        values_(reinterpret_cast<T*>(factor.values())),
        inverse_pivots_(reinterpret_cast<T*>(job.inverse_pivots)),
        progress_(progress),
        place_(analysis_.size + analysis_.border_size),
        front_(size_t(kSupernodeBlocks) * analysis_.most_rows),
        weights_(kSupernodeBlocks * kSupernodeColumns),
        corner_(kBlockColumns + 1),
        row_weights_(analysis_.most_rows) {}

  void run(int32_t s) {
    if (progress_.failed.load(std::memory_order_relaxed)) return;
    const Supernode& node = analysis_.supernodes[s];
    gather(node);
    for (int64_t u = analysis_.update_starts[s]; u < analysis_.update_starts[s + 1]; ++u) {
      const Update update = analysis_.updates[u];
      while (!progress_.done[update.source].load(std::memory_order_acquire)) {
        if (progress_.failed) return;
        std::this_thread::yield();
      }
      const Supernode& source = analysis_.supernodes[update.source];
      subtract(source.first_block, source.blocks, update.row, node);
    }
    if (!node.blocks) return write_transfer(node);
    for (int b = 0; b < node.blocks; ++b) {
      if (b) subtract(node.first_block, b, 0, node, b + 1);
      if (!divide(blocks_[node.first_block + b], size_t(b) * (height_ + kBlockColumns))) {
        progress_.failed = true;
        return;
      }
    }
    progress_.done[s].store(true, std::memory_order_release);
  }

 private:
  size_t stripe(int column) const { return size_t(column / kBlockColumns) * height_; }

  void gather(const Supernode& node) {
    height_ = node.columns + node.rows;
    front_.clear(stripe(node.columns - 1) + height_);
    for (int c = 0; c < node.columns; ++c) place_[node.first + c] = c;
    for (int32_t r = 0; r < node.rows; ++r) place_[node.row_numbers[r]] = node.columns + r;
    if (!node.blocks) return;
    const SparseView &matrix = job_.matrix, &border = job_.border;
    const T* entries = reinterpret_cast<const T*>(matrix.values);
    for (int32_t c = 0, column = node.first; c < node.columns; ++c, ++column) {
      for (int32_t e = matrix.starts[column]; e < matrix.starts[column + 1]; ++e)
        if (matrix.columns[e] >= column)
          front_.set(stripe(c) + place_[matrix.columns[e]], c % kBlockColumns, entries[e]);
      for (int32_t e = border.starts[column]; e < border.starts[column + 1]; ++e)
        front_.set(stripe(c) + place_[analysis_.size + border.columns[e]], c % kBlockColumns, border.values[e]);
    }
  }

  // The first `stripes` of the front lose L D L^T of `count` blocks of one supernode, from row `from` of the last on.
  void subtract(int32_t first_block, int count, int32_t from, const Supernode& target, int stripes = kSupernodeBlocks) {
    const Block& last = blocks_[first_block + count - 1];
    const int32_t *rows = analysis_.pattern->rows.data() + last.row_start + from, left = last.rows - from;
    const int columns = last.columns, depth = count * columns;
    const T* runs[kSupernodeBlocks];
    for (int b = 0; b < count; ++b) {
      const Block& block = blocks_[first_block + b];
      runs[b] = values_ + block.value_start + stored_count(columns, block.rows - left);
    }

    // Each stripe that is reached gets its weights D L^T, and starts at the first row that reaches it.
    int reached = 0, stripe_of[kSupernodeBlocks], first_row[kSupernodeBlocks];
    const int32_t end = target.first + std::min(target.columns, stripes * kBlockColumns);
    const T* pivots = progress_.pivots.data() + blocks_[first_block].first;
    for (int32_t r = 0; r < left && rows[r] < end; ++r) {
      const int column = rows[r] - target.first;
      if (!reached || stripe_of[reached - 1] != column / kBlockColumns) {
        std::fill_n(weights_.row(reached * depth), depth * Panel<T>::kWidth, 0.0);
        stripe_of[reached] = column / kBlockColumns;
        first_row[reached++] = r;
      }
      for (int b = 0, k = 0; b < count; ++b)
        for (int c = 0; c < columns; ++c, ++k)
          weights_.set((reached - 1) * depth + k, column % kBlockColumns, times(runs[b][r * columns + c], pivots[k]));
    }

    // A few rows at a time, which then stay in the cache for all stripes.
    const int32_t step = reached > 1 ? 24 : left;
    for (int32_t begin = 0; begin < left; begin += step)
      for (int s = 0; s < reached; ++s)
        subtract_({reinterpret_cast<const double* const*>(runs), count, columns, rows, place_.data()},
                  std::max(begin, first_row[s]), std::min(begin + step, left), weights_.row(s * depth),
                  front_.row(size_t(stripe_of[s]) * height_));
  }

  // From row `top` on, front = L D corner^T is solved for L, and in the corner for D too.
  bool divide(const Block& block, size_t top) {
    const int columns = block.columns, inverses = kBlockColumns;
    T undivided[kBlockColumns], *out = values_ + block.value_start;
    double largest[kBlockColumns], in_corner[kBlockColumns] = {};
    corner_.clear(columns);
    std::fill_n(corner_.row(inverses), Panel<T>::kWidth, 0.0);
    for (int r = 0; r < columns; ++r) {
      for (int c = 0; c <= r; ++c) {
        undivided[c] = front_.get(top + r, c);
        for (int d = 0; d < c; ++d) undivided[c] -= times(undivided[d], corner_.get(d, c));
        if (c == r) break;
        corner_.set(c, r, *out = times(undivided[c], corner_.get(inverses, c)));
        in_corner[c] = std::max(in_corner[c], magnitude(*out++) * job_.scale[block.first + r]);
      }
      progress_.pivots[block.first + r] = undivided[r];
      corner_.set(inverses, r, inverse_pivots_[block.first + r] = inverse(undivided[r]));
    }
    const int32_t* rows = analysis_.pattern->rows.data() + block.row_start;
    for (int32_t r = 0; r < block.rows; ++r) row_weights_[r] = rows[r] < analysis_.size ? job_.scale[rows[r]] : 0.0;
    divide_({corner_.row(0), corner_.row(inverses), columns, front_.row(top + columns), block.rows, row_weights_.data(),
             reinterpret_cast<double*>(out), largest});
    for (int c = 0; c < columns; ++c) {
      const double scale = job_.scale[block.first + c], multiplier = std::max(largest[c], in_corner[c]) / scale;
      const double inverse_pivot = magnitude(inverse_pivots_[block.first + c]) / (scale * scale);
      if (!(multiplier * job_.threshold <= 1 && std::isfinite(inverse_pivot))) return false;
      if (multiplier > kPlainMultiplier || inverse_pivot > kPlainInversePivot) progress_.is_doubtful = true;
    }
    return true;
  }

  // The border's front is the Schur complement -B^T M^-1 B.
  void write_transfer(const Supernode& node) {
    T* transfer = reinterpret_cast<T*>(job_.transfer);
    const int64_t first = node.first - analysis_.size, width = analysis_.border_size;
    for (int32_t r = 0; r < height_; ++r)
      for (int c = 0; c <= std::min(r, node.columns - 1); ++c)
        transfer[(first + r) * width + first + c] = transfer[(first + c) * width + first + r] =
            -front_.get(stripe(c) + r, c % kBlockColumns);
  }

  const Subtract subtract_;
  const Divide divide_;
  const Factoring& job_;
  const Analysis& analysis_;
  const Block* const blocks_;
  T *const values_, *const inverse_pivots_;
  Progress<T>& progress_;
  std::vector<int32_t> place_;
  Panel<T> front_, weights_, corner_;
  std::vector<double> row_weights_;
  int32_t height_ = 0;
};

template <class T>
bool eliminate(const LaneKernels& kernels, const Factoring& job, Triangle& factor) {
  Progress<T> progress(job.analysis);
  const auto tasks = job.analysis.tasks(job.threads);
  run_tasks(tasks.size(), job.threads, [&] {
    return [&, elimination = Elimination<T>(kernels, job, factor, progress)](int64_t task) mutable {
      for (const int32_t supernode : tasks[task]) elimination.run(supernode);
    };
  });
  factor.is_plain = !progress.is_doubtful;
  return !progress.failed;
}

template <class T>
void sweep_one(const Triangle& lower, const T* inverse_pivots, T* x) {
  const TriangleView view = lower.view();
  const T* values = reinterpret_cast<const T*>(view.values);
  for (const Block* block = view.blocks; block < view.blocks + view.block_count; ++block) {
    const T* value = values + block->value_start;
    const int32_t* rows = view.rows + block->row_start;
    T* own = x + block->first;
    for (int c = 0; c < block->columns; ++c)
      for (int d = 0; d < c; ++d) own[c] -= times(*value++, own[d]);
    for (int32_t r = 0; r < block->rows && rows[r] < lower.size(); ++r) {
      T sum = 0;
      for (int c = 0; c < block->columns; ++c) sum += times(*value++, own[c]);
      x[rows[r]] -= sum;
    }
  }
  for (int64_t b = view.block_count - 1; b >= 0; --b) {
    const Block& block = view.blocks[b];
    const T *corner = values + block.value_start, *value = corner + stored_count(block.columns, 0);
    const int32_t* rows = view.rows + block.row_start;
    T own[kBlockColumns];
    for (int c = 0; c < block.columns; ++c) own[c] = times(x[block.first + c], inverse_pivots[block.first + c]);
    for (int32_t r = 0; r < block.rows && rows[r] < lower.size(); ++r)
      for (int c = 0; c < block.columns; ++c) own[c] -= times(*value++, x[rows[r]]);
    for (int c = block.columns - 1; c >= 0; --c) {
      x[block.first + c] = own[c];
      for (int d = 0; d < c; ++d) own[d] -= times(corner[stored_count(c, 0) + d], own[c]);
    }
  }
}

}  // namespace

std::optional<Triangle> factor_symmetric(const LaneKernels& kernels, const Factoring& job) {
  Triangle factor(job.analysis.pattern, job.scalar);
  const bool done = (job.scalar == 1 ? eliminate<double> : eliminate<Complex>)(kernels, job, factor);
  return done ? std::optional(std::move(factor)) : std::nullopt;
}

void solve_one(const Triangle& lower, const double* inverse_pivots, double* x) {
  if (lower.scalar() == 1) return sweep_one(lower, inverse_pivots, x);
  sweep_one(lower, reinterpret_cast<const Complex*>(inverse_pivots), reinterpret_cast<Complex*>(x));
}

bool equilibrate(const SparseView& matrix, int scalar, double* scale) {
  std::fill_n(scale, matrix.rows, 1.0);
  std::vector<double> largest(matrix.rows);
  for (int round = 0, changed = true; changed && round < 8; ++round) {
    for (int64_t row = 0; row < matrix.rows; ++row) {
      double most = 0;
      for (int64_t e = matrix.starts[row]; e < matrix.starts[row + 1]; ++e) {
        const double* entry = matrix.values + e * scalar;
        const double size = std::max(std::fabs(entry[0]), std::fabs(entry[scalar - 1]));
        most = std::max(most, size * scale[matrix.columns[e]]);
      }
      largest[row] = most * scale[row];
    }
    changed = false;
    for (int64_t row = 0; row < matrix.rows; ++row) {
      if (largest[row] >= 0.5 && largest[row] < 2) continue;
      if (!(largest[row] > 0 && std::isfinite(largest[row]))) return false;
      scale[row] = std::ldexp(scale[row], -((std::ilogb(largest[row]) + 1) >> 1));
      changed = true;
    }
  }
  return true;
}

}  // namespace ekmor
