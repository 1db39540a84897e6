// Gram-Schmidt and projection with one basis a port. A stack is a table of its panels' addresses, and
// a panel is [port][row], so that neighbouring threads read neighbouring rows. blockIdx.y is the port,
// and the blocks along x share its rows. Each block writes a sum of its own and the caller adds them:
// without atomics, a result is the same in every run.

constexpr int kThreads = 128;
constexpr int kResident = 4;  // blocks a multiprocessor; aiming at more makes the compiler spill
constexpr int kTile = 8;  // sums that a thread keeps in registers
constexpr int kTeam = kThreads / kTile;
constexpr int kSide = 16;  // a block projects so many vectors on so many

using Stack = const long long*;

__device__ __forceinline__ double* vector_of(Stack stack, int panel, int rows) {
  return reinterpret_cast<double*>(stack[panel]) + (long long)blockIdx.y * rows;
}

__device__ __forceinline__ long long first_row() { return (long long)blockIdx.x * kThreads + threadIdx.x; }
__device__ __forceinline__ long long row_step() { return (long long)gridDim.x * kThreads; }

// out[t] = the block's total of sums[t], for t < count. Every thread of the block must call it.
__device__ __forceinline__ void store_totals(const double (&sums)[kTile], int count, double* out) {
  __shared__ double each[kTile][kThreads];
  __shared__ double teams[kTile][kTeam];
  const int thread = threadIdx.x, tile = thread / kTeam, member = thread % kTeam;
#pragma unroll
  for (int t = 0; t < kTile; ++t) each[t][thread] = sums[t];
  __syncthreads();
  double total = 0;
  for (int other = member; other < kThreads; other += kTeam) total += each[tile][other];
  teams[tile][member] = total;
  __syncthreads();
  if (thread < count && thread < kTile) {
    total = 0;
    for (int other = 0; other < kTeam; ++other) total += teams[thread][other];
    out[thread] = total;
  }
}

__device__ __forceinline__ double remainder_at(Stack stack, int count, int rows, const double* weights,
                                               long long row) {
  double rest = vector_of(stack, count, rows)[row];
  for (int k = 0; k < count; ++k) rest -= weights[k] * vector_of(stack, k, rows)[row];
  return rest;
}

// x is panel `count` of the stack. With `subtract`, x -= basis weights[port] comes first, in the same
// pass. partial is [block][port][count + 1]: x's products with the basis, then with itself.
extern "C" __global__ void __launch_bounds__(kThreads, kResident)
    measure(Stack stack, int count, int rows, int subtract, const double* weights, double* partial) {
  const long long port = blockIdx.y;
  double* x = vector_of(stack, count, rows);
  double* out = partial + (blockIdx.x * (long long)gridDim.y + port) * (count + 1);
  for (int first = 0; first <= count; first += kTile) {
    double sums[kTile] = {};
    for (long long row = first_row(); row < rows; row += row_step()) {
      if (subtract && !first) x[row] = remainder_at(stack, count, rows, weights + port * (count + 1), row);
      const double y = x[row];
#pragma unroll
      for (int t = 0; t < kTile; ++t)
        if (first + t <= count) sums[t] += vector_of(stack, first + t, rows)[row] * y;
    }
    store_totals(sums, count + 1 - first, out + first);
  }
}

// The second subtraction and the scaling. coarse and fine are the totals of the two calls of measure.
extern "C" __global__ void __launch_bounds__(kThreads, kResident)
    normalize(Stack stack, int count, int rows, const double* coarse, const double* fine, double drop, double* live) {
  const long long port = blockIdx.y;
  const double* weights = fine + port * (count + 1);
  double square = weights[count];
  for (int k = 0; k < count; ++k) square -= weights[k] * weights[k];
  // Written so that NaN stays alive and reaches the caller's check.
  const bool alive = !(square <= drop * drop * coarse[port * (count + 1) + count]);
  const double factor = alive ? 1 / sqrt(square) : 0;
  for (long long row = first_row(); row < rows; row += row_step())
    vector_of(stack, count, rows)[row] = factor * remainder_at(stack, count, rows, weights, row);
  if (first_row() == 0) live[port] = alive;
}

__device__ __forceinline__ double row_times(const int* starts, const int* columns, const double* values,
                                            const double* x, long long row) {
  double sum = 0;
  for (int entry = starts[row]; entry < starts[row + 1]; ++entry) sum += values[entry] * x[columns[entry]];
  return sum;
}

// partial is [block][port][m][j][i]: left[i]^T M_m right[j], for one or two square CSR matrices, or with
// none for the identity. blockIdx.z picks kSide of the vectors i and kSide of the images (m, j). Their rows
// pass through shared memory, so each is read once, and no image is ever stored.
extern "C" __global__ void __launch_bounds__(kThreads, 2)
    project(Stack left, Stack right, int count, int depth, int rows, int matrices, const int* starts0,
            const int* columns0, const double* values0, const int* starts1, const int* columns1,
            const double* values1, double* partial) {
  constexpr int kPairs = kSide * kSide / kThreads;
  // The spare column keeps the vectors on different banks.
  __shared__ double lefts[kSide][kThreads + 1], images[kSide][kThreads + 1];
  const int thread = threadIdx.x, tiles = (count + kSide - 1) / kSide, total = depth * (matrices ? matrices : 1);
  const int first_left = blockIdx.z % tiles * kSide, first_image = blockIdx.z / tiles * kSide;
  const int i = thread % kSide, j = thread / kSide * kPairs;
  double sums[kPairs] = {};
  for (long long row = first_row(); row - thread < rows; row += row_step()) {
    for (int k = 0; k < kSide; ++k) {
      const int image = first_image + k;
      lefts[k][thread] = row < rows && first_left + k < count ? vector_of(left, first_left + k, rows)[row] : 0;
      double value = 0;
      if (row < rows && image < total) {
        const double* x = vector_of(right, image % depth, rows);
        if (!matrices) value = x[row];
        else if (image < depth) value = row_times(starts0, columns0, values0, x, row);
        else value = row_times(starts1, columns1, values1, x, row);
      }
      images[k][thread] = value;
    }
    __syncthreads();
    for (int k = 0; k < kThreads; ++k)
#pragma unroll
      for (int pair = 0; pair < kPairs; ++pair) sums[pair] += lefts[i][k] * images[j + pair][k];
    __syncthreads();
  }
  double* out = partial + (blockIdx.x * (long long)gridDim.y + blockIdx.y) * total * count;
#pragma unroll
  for (int pair = 0; pair < kPairs; ++pair)
    if (first_left + i < count && first_image + j + pair < total)
      out[(long long)(first_image + j + pair) * count + first_left + i] = sums[pair];
}
