// Compiled once an instruction set. It includes no standard templates, since the linker could
// pick a copy with instructions that the processor lacks.
#include "lanes.h"

namespace ekmor {
namespace {

#if defined(__AVX512F__)
constexpr int kLanes = 8;
#elif defined(__AVX2__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif

typedef double Vector __attribute__((vector_size(8 * kLanes), aligned(8), may_alias));
#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")

INLINE Vector& at(double* p) { return *reinterpret_cast<Vector*>(p); }
INLINE const Vector& at(const double* p) { return *reinterpret_cast<const Vector*>(p); }

// The part of a panel's row that is worked on in registers.
template <int N>
struct Real {
  static constexpr int kScalar = 1, kSpan = N * kLanes;
  static INLINE int64_t offset(int64_t lane) { return lane; }
  Vector v[N];
  INLINE void load(const double* p) { UNROLL for (int i = 0; i < N; ++i) v[i] = at(p + i * kLanes); }
  INLINE void store(double* p) const { UNROLL for (int i = 0; i < N; ++i) at(p + i * kLanes) = v[i]; }
  INLINE void subtract(const double* s, const Real& x) { UNROLL for (int i = 0; i < N; ++i) v[i] -= *s * x.v[i]; }
  INLINE void add(const double* s, const Real& x) { UNROLL for (int i = 0; i < N; ++i) v[i] += *s * x.v[i]; }
  INLINE void subtract(const Real& a, const Real& b) { UNROLL for (int i = 0; i < N; ++i) v[i] -= a.v[i] * b.v[i]; }
  INLINE void add(const Real& a, const Real& b) { UNROLL for (int i = 0; i < N; ++i) v[i] += a.v[i] * b.v[i]; }
  INLINE void scale(const double* s) { UNROLL for (int i = 0; i < N; ++i) v[i] *= *s; }
};

struct Complex {
  static constexpr int kScalar = 2, kSpan = 2 * kLanes;
  static INLINE int64_t offset(int64_t lane) { return lane / 16 * 16 + lane % 16 / 2; }
  Vector re, im;
  INLINE void load(const double* p) { re = at(p), im = at(p + 8); }
  INLINE void store(double* p) const { at(p) = re, at(p + 8) = im; }
  INLINE void subtract(const double* s, const Complex& x) {
    re = re - s[0] * x.re + s[1] * x.im;
    im = im - s[0] * x.im - s[1] * x.re;
  }
  INLINE void scale(const double* s) {
    const Vector real = s[0] * re - s[1] * im;
    im = s[0] * im + s[1] * re;
    re = real;
  }
};

template <class Row, int Columns>
INLINE void forward_block(const Block& block, const int32_t* rows, const double* value, double* x, int64_t width) {
  Row own[Columns];
  UNROLL for (int c = 0; c < Columns; ++c) {
    double* row = x + (block.first + c) * width;
    own[c].load(row);
    UNROLL for (int d = 0; d < c; ++d, value += Row::kScalar) own[c].subtract(value, own[d]);
    if (c) own[c].store(row);
  }
  for (int32_t r = 0; r < block.rows; ++r) {
    double* row = x + rows[r] * width;
    Row target;
    target.load(row);
    UNROLL for (int c = 0; c < Columns; ++c, value += Row::kScalar) target.subtract(value, own[c]);
    target.store(row);
  }
}

template <class Row, int Columns>
INLINE void backward_block(const Block& block, const int32_t* rows, const double* corner, const double* pivots,
                           double* x, int64_t width) {
  Row own[Columns];
  UNROLL for (int c = 0; c < Columns; ++c) {
    own[c].load(x + (block.first + c) * width);
    own[c].scale(pivots + (block.first + c) * Row::kScalar);
  }
  const double* value = corner + Columns * (Columns - 1) / 2 * Row::kScalar;
  for (int32_t r = 0; r < block.rows; ++r) {
    Row source;
    source.load(x + rows[r] * width);
    UNROLL for (int c = 0; c < Columns; ++c, value += Row::kScalar) own[c].subtract(value, source);
  }
  UNROLL for (int c = Columns - 1; c >= 0; --c) {
    own[c].store(x + (block.first + c) * width);
    UNROLL for (int d = 0; d < c; ++d) own[d].subtract(corner + (c * (c - 1) / 2 + d) * Row::kScalar, own[c]);
  }
}

#define FOR_BLOCK_WIDTH(call, ...)                 \
  switch (block.columns) {                         \
    case 1: call<Row, 1>(__VA_ARGS__); break;      \
    case 2: call<Row, 2>(__VA_ARGS__); break;      \
    case 3: call<Row, 3>(__VA_ARGS__); break;      \
    case 4: call<Row, 4>(__VA_ARGS__); break;      \
    case 5: call<Row, 5>(__VA_ARGS__); break;      \
    case 6: call<Row, 6>(__VA_ARGS__); break;      \
    case 7: call<Row, 7>(__VA_ARGS__); break;      \
    default: call<Row, 8>(__VA_ARGS__);            \
  }

INLINE bool is_zero(const double* x, int64_t size) {
  typedef uint64_t Word __attribute__((may_alias));
  typedef uint64_t Bits __attribute__((vector_size(8 * kLanes), aligned(8), may_alias));
  if (*reinterpret_cast<const Word*>(x) << 1) return false;
  Bits lanes = {};
  for (int64_t at = 0; at < size; at += kLanes) lanes |= *reinterpret_cast<const Bits*>(x + at);
  uint64_t any = 0;
  UNROLL for (int i = 0; i < kLanes; ++i) any |= lanes[i];
  return !(any << 1);
}

INLINE bool is_zero(const Block& block, const double* x, int64_t width, int64_t begin, int64_t end) {
  for (int c = 0; c < block.columns; ++c)
    if (!is_zero(x + (block.first + c) * width + begin, end - begin)) return false;
  return true;
}

template <class Row>
void solve(const TriangleView& lower, const double* pivots, const TriangleView& upper, double* x, int64_t width,
           int64_t begin, int64_t end) {
  for (int64_t b = 0; b < lower.block_count; ++b) {
    const Block& block = lower.blocks[b];
    // A port's own right-hand side is zero but for one path to the root.
    if (is_zero(block, x, width, begin, end)) continue;
    for (int64_t lane = begin; lane < end; lane += Row::kSpan)
      FOR_BLOCK_WIDTH(forward_block, block, lower.rows + block.row_start, lower.values + block.value_start,
                      x + Row::offset(lane), width)
  }
  for (int64_t b = upper.block_count - 1; b >= 0; --b) {
    const Block& block = upper.blocks[b];
    for (int64_t lane = begin; lane < end; lane += Row::kSpan)
      FOR_BLOCK_WIDTH(backward_block, block, upper.rows + block.row_start, upper.values + block.value_start, pivots,
                      x + Row::offset(lane), width)
  }
}

void solve_real(const TriangleView& lower, const double* pivots, const TriangleView& upper, double* x, int64_t width,
                int64_t begin, int64_t end) {
  // Only AVX-512 has the registers for two vectors of each of eight columns.
  if (kLanes == 8 && (end - begin) % 16 == 0) return solve<Real<2>>(lower, pivots, upper, x, width, begin, end);
  solve<Real<1>>(lower, pivots, upper, x, width, begin, end);
}

using Line = Real<8 / kLanes>;

INLINE Line line(const double* p) {
  Line loaded;
  loaded.load(p);
  return loaded;
}

INLINE int64_t tile_end(int64_t first, int64_t rows) { return first + kTileRows < rows ? first + kTileRows : rows; }

template <class Row>
INLINE void multiply_strips(const SparseView& matrix, int64_t first, int64_t last, const double* x, double* y,
                            int64_t width, bool add) {
  for (int64_t r = first; r < last; ++r, y += width)
    for (int64_t lane = 0; lane < width; lane += Row::kSpan) {
      Row sum = {}, term;
      if (add) sum.load(y + lane);
      for (int32_t e = matrix.starts[r]; e < matrix.starts[r + 1]; ++e) {
        term.load(x + matrix.columns[e] * width + lane);
        sum.add(matrix.values + e, term);
      }
      sum.store(y + lane);
    }
}

void multiply_rows(const SparseView& matrix, int64_t first, int64_t last, const double* x, double* y, int64_t width,
                   bool add) {
  if (width % 16 == 0) return multiply_strips<Real<16 / kLanes>>(matrix, first, last, x, y, width, add);
  multiply_strips<Line>(matrix, first, last, x, y, width, add);
}

void multiply(const SparseView& matrix, const double* x, double* y, int64_t width, bool add) {
  multiply_rows(matrix, 0, matrix.rows, x, y, width, add);
}

// out += the lane-wise products of `size` doubles. Summing a tile first keeps the rounding small.
INLINE void add_dots(const double* a, const double* b, int64_t size, int64_t width, double* out) {
  for (int64_t lane = 0; lane < width; lane += 8) {
    Line even = {}, odd = {};
    int64_t e = lane;
    for (; e + width < size; e += 2 * width) {
      even.add(line(a + e), line(b + e));
      odd.add(line(a + e + width), line(b + e + width));
    }
    if (e < size) even.add(line(a + e), line(b + e));
    UNROLL for (int i = 0; i < 8 / kLanes; ++i) at(out + lane + i * kLanes) += even.v[i] + odd.v[i];
  }
}

// x = (x - basis weights) factor on doubles [first, last); a null factor is one.
INLINE void update(const double* const* basis, int count, const double* weights, const double* factor, double* x,
                   int64_t first, int64_t last, int64_t width) {
  for (int64_t row = first; row < last; row += width)
    for (int64_t lane = 0; lane < width; lane += 8) {
      Line rest = line(x + row + lane);
      for (int k = 0; k < count; ++k) rest.subtract(line(weights + k * width + lane), line(basis[k] + row + lane));
      if (factor) UNROLL for (int i = 0; i < 8 / kLanes; ++i) rest.v[i] *= at(factor + lane + i * kLanes);
      rest.store(x + row + lane);
    }
}

void orthonormalize(const double* const* basis, int count, double* x, int64_t rows, int64_t width, double drop,
                    double* live, double* scratch) {
  for (int64_t i = 0; i < (2 * count + 3) * width; ++i) scratch[i] = 0;
  double *coarse = scratch, *before = coarse + count * width;
  double *fine = before + width, *after = fine + count * width, *factor = after + width;
  for (int pass = 0; pass < (count ? 2 : 1); ++pass)
    for (int64_t tile = 0; tile < rows; tile += kTileRows) {
      const int64_t first = tile * width, last = tile_end(tile, rows) * width;
      if (pass) update(basis, count, coarse, nullptr, x, first, last, width);
      double* sums = pass ? fine : coarse;
      for (int k = 0; k <= count; ++k)
        add_dots((k < count ? basis[k] : x) + first, x + first, last - first, width, sums + k * width);
    }
  bool orthogonal = true;
  for (int64_t lane = 0; lane < width; ++lane) {
    double removed = 0;
    for (int k = 0; k < count; ++k) removed += fine[k * width + lane] * fine[k * width + lane];
    const double square = count ? after[lane] - removed : before[lane];
    // Written so that NaN stays alive and reaches the caller's check.
    live[lane] = !(square <= drop * drop * before[lane]);
    factor[lane] = live[lane] ? 1 / __builtin_sqrt(square) : 0;
    if (live[lane] && removed > 1e-28 * square) orthogonal = false;
  }
  // A second correction of 1e-14 is not worth another pass over the basis.
  update(basis, orthogonal ? 0 : count, fine, factor, x, 0, rows * width, width);
}

void project(const double* const* left, int left_count, const SparseView* matrices, int matrix_count,
             const double* const* right, int right_count, int64_t rows, int64_t width, bool lower, double* out,
             double* scratch) {
  for (int64_t tile = 0; tile < rows; tile += kTileRows) {
    const int64_t last = tile_end(tile, rows), size = (last - tile) * width;
    // The ports' own right-hand sides are zero in nearly every tile.
    if (left_count == 1 && is_zero(left[0] + tile * width, size)) continue;
    for (int m = 0; m < matrix_count || m == 0; ++m)
      for (int j = 0; j < right_count; ++j) {
        if (matrix_count) multiply_rows(matrices[m], tile, last, right[j], scratch, width, false);
        const double* image = matrix_count ? scratch : right[j] + tile * width;
        const int diagonal = j + left_count - right_count;
        for (int i = lower && diagonal > 0 ? diagonal : 0; i < left_count; ++i)
          add_dots(left[i] + tile * width, image, size, width, out + ((m * left_count + i) * right_count + j) * width);
      }
  }
}

}  // namespace

#define QUOTE(name) #name
#define TEXT(name) QUOTE(name)
extern const LaneKernels EKMOR_ISA = {TEXT(EKMOR_ISA), solve_real, solve<Complex>, multiply, orthonormalize, project};

}  // namespace ekmor
