// Gram-Schmidt and projection with one basis a port. A stack is [panel][port][row], so that
// neighbouring threads read neighbouring rows. blockIdx.y is the port, and the blocks along x share
// its rows. Each block writes a sum of its own and the caller adds them: without atomics, a result
// is the same in every run.

constexpr int kThreads = 128;
constexpr int kResident = 4;  // blocks a multiprocessor; aiming at more makes the compiler spill
constexpr int kTile = 8;  // sums that a thread keeps in registers
constexpr int kTeam = kThreads / kTile;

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

// out[i] = this block's share of left[i]^T y, where y's entries come from value(row).
template <class Value>
__device__ __forceinline__ void dots(const double* left, int count, long long stride, int rows, Value value,
                                     double* out) {
  for (int first = 0; first < count; first += kTile) {
    double sums[kTile] = {};
    for (long long row = first_row(); row < rows; row += row_step()) {
      const double y = value(row, first);
#pragma unroll
      for (int t = 0; t < kTile; ++t)
        if (first + t < count) sums[t] += left[(first + t) * stride + row] * y;
    }
    store_totals(sums, count - first, out + first);
  }
}

__device__ __forceinline__ double remainder_at(const double* basis, int count, long long stride,
                                               const double* weights, long long row) {
  double rest = basis[count * stride + row];
  for (int k = 0; k < count; ++k) rest -= weights[k] * basis[k * stride + row];
  return rest;
}

// x is panel `count` of the stack. With `subtract`, x -= basis weights[port] comes first, in the same
// pass. partial is [block][port][count + 1]: x's products with the basis, then with itself.
extern "C" __global__ void __launch_bounds__(kThreads, kResident)
    measure(double* stack, int count, int rows, int subtract, const double* weights, double* partial) {
  const long long port = blockIdx.y, stride = (long long)gridDim.y * rows;
  double* basis = stack + port * rows;
  double* x = basis + count * stride;
  const auto value = [=](long long row, int first) {
    if (subtract && !first) x[row] = remainder_at(basis, count, stride, weights + port * (count + 1), row);
    return x[row];
  };
  dots(basis, count + 1, stride, rows, value, partial + (blockIdx.x * (long long)gridDim.y + port) * (count + 1));
}

// The second subtraction and the scaling. coarse and fine are the totals of the two calls of measure.
extern "C" __global__ void __launch_bounds__(kThreads, kResident)
    normalize(double* stack, int count, int rows, const double* coarse, const double* fine, double drop,
              double* live) {
  const long long port = blockIdx.y, stride = (long long)gridDim.y * rows;
  double* basis = stack + port * rows;
  const double* weights = fine + port * (count + 1);
  double square = weights[count];
  for (int k = 0; k < count; ++k) square -= weights[k] * weights[k];
  // Written so that NaN stays alive and reaches the caller's check.
  const bool alive = !(square <= drop * drop * coarse[port * (count + 1) + count]);
  const double factor = alive ? 1 / sqrt(square) : 0;
  for (long long row = first_row(); row < rows; row += row_step())
    basis[count * stride + row] = factor * remainder_at(basis, count, stride, weights, row);
  if (first_row() == 0) live[port] = alive;
}

// partial is [block][port][j][i]: left[i]^T M right[j], where j is blockIdx.z. M is square CSR, or
// without `has_matrix` the identity. The product M right[j] is never stored.
extern "C" __global__ void __launch_bounds__(kThreads, kResident)
    project(const double* left, int count, int rows, int has_matrix, const int* starts, const int* columns,
            const double* values, const double* right, double* partial) {
  const long long port = blockIdx.y, stride = (long long)gridDim.y * rows;
  const double* x = right + blockIdx.z * stride + port * rows;
  const auto value = [=](long long row, int) {
    if (!has_matrix) return x[row];
    double sum = 0;
    for (int entry = starts[row]; entry < starts[row + 1]; ++entry) sum += values[entry] * x[columns[entry]];
    return sum;
  };
  const long long slot = (blockIdx.x * (long long)gridDim.y + port) * gridDim.z + blockIdx.z;
  dots(left + port * rows, count, stride, rows, value, partial + slot * count);
}
