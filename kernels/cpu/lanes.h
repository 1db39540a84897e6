// Kernels on panels: row-major arrays of doubles with one port a lane. Rows are aligned to 64 bytes,
// and widths are multiples of 8.
#pragma once
#include <cstdint>

namespace ekmor {

constexpr int kBlockColumns = 8;

// Neighbouring columns of a unit lower triangle that share their rows below the diagonal block.
// Values: the strict lower part of the diagonal block by rows, then one run of `columns` a row.
struct Block {
  int32_t first, columns, rows;
  int64_t row_start, value_start;
};

struct TriangleView {
  const Block* blocks;
  int64_t block_count;
  const int32_t* rows;
  const double* values;
};

struct SparseView {
  int64_t rows;
  const int32_t* starts;
  const int32_t* columns;
  const double* values;
};

// A solve with lower * diagonal * upper^T, in place, on lanes [begin, end) of x.
// A complex row holds 8 real parts, then their 8 imaginary parts, and so on.
using Solve = void (*)(const TriangleView& lower, const double* inverse_diagonal, const TriangleView& upper,
                       double* x, int64_t width, int64_t begin, int64_t end);

// Rows of `blocks` blocks that lie side by side: runs[b] holds `columns` numbers for each of `rows`.
struct Runs {
  const double* const* runs;
  int blocks, columns;
  const int32_t *rows, *place;
};

// For r in [begin, end), row place[rows[r]] of `front` loses row r of the runs times `weights`.
// A row of `front` or `weights` holds kBlockColumns numbers.
using Subtract = void (*)(const Runs& source, int32_t begin, int32_t end, const double* weights, double* front);

// Columns of a matrix that an eigenvalue problem turns, so few that all their rows stay in the cache.
constexpr int kStripeColumns = 32;

// Rows of a front below a diagonal block, to be solved for L in front = L D corner^T.
struct Division {
  const double* corner;    // a front's row for each column of the unit lower corner, with zeros from its diagonal up
  const double* inverses;  // of D, as a front's row
  int columns;
  const double* front;
  int32_t rows;
  const double* weights;  // of each row
  double* out;            // `columns` numbers a row, as in a Block
  double* largest;        // receives, for each column, the largest weighted magnitude; not finite if any is not
};
using Divide = void (*)(const Division& job);

struct LaneKernels {
  const char* name;
  Solve solve_real, solve_complex;
  Subtract subtract_real, subtract_complex;
  Divide divide_real, divide_complex;
  // y = matrix x, or y += matrix x.
  void (*multiply)(const SparseView& matrix, const double* x, double* y, int64_t width, bool add);
  // Gram-Schmidt twice on each lane of x. Lanes that shrink below `drop` are zeroed and live is 0.
  // On entry, live is the squared length that each lane has lost already.
  // scratch: (2 count + 3) width doubles.
  void (*orthonormalize)(const double* const* basis, int count, double* x, int64_t rows, int64_t width,
                         double drop, double* live, double* scratch);
  // out[m][i][j] += left[i]^T matrices[m] right[j], lane by lane; no matrices is the identity.
  // With `lower`, only for i >= j + left_count - right_count. scratch: kPanels kTileRows width doubles.
  void (*project)(const double* const* left, int left_count, const SparseView* matrices, int matrix_count,
                  const double* const* right, int right_count, int64_t rows, int64_t width, bool lower,
                  double* out, double* scratch);
  // out[m][i] += left[i]^T matrices[m] right over rows [begin, end), in squares of `width`; no matrices is the
  // identity. scratch: matrix_count kTileRows width doubles.
  void (*cross)(const double* const* left, int count, const SparseView* matrices, int matrix_count,
                const double* right, int64_t begin, int64_t end, int64_t width, double* out, double* scratch);
  // Rows [begin, end) of x become, or gain, the sum of panels[i] weights[i].
  void (*combine)(const double* const* panels, int count, const double* weights, int64_t begin, int64_t end,
                  int64_t width, double* x, bool add);
  // Sweep `sweep` of making a symmetric band tridiagonal. Entry (i, j) of its lower half is band[i + j (2 width - 1)].
  // It writes a number for each later row: the reflectors of `width` rows each, led by their weights.
  void (*chase_bulge)(double* band, int64_t size, int width, int64_t sweep, double* reflectors, double* scratch);
  // Applies those of one sweep to `rows` rows of a stripe.
  void (*reflect)(const double* reflectors, int64_t rows, int width, double* stripe);
  // Applies `count` pairs of a cosine and a sine to neighbouring rows of a stripe, from rows count - 1 and count up.
  void (*rotate)(const double* rotations, int64_t count, double* stripe);
};

// A tile of a few panels stays in the first-level cache between the steps that are fused.
constexpr int64_t kTileRows = 32;
constexpr int kPanels = 4;

// The first cache line in memory that has 8 doubles to spare.
inline double* cache_aligned(double* memory) {
  return memory + (-reinterpret_cast<uintptr_t>(memory) & 63) / sizeof(double);
}

// The widest instruction set of this processor, or the one named; null if that one cannot run.
const LaneKernels* select_kernels(const char* name);

}  // namespace ekmor
