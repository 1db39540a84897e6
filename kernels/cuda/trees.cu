// The delays of RC trees, and their gradients. A warp takes one net under one condition, with a frequency in each
// thread. `order` has the largest nets first, so that they begin at once, and each warp's first net is the largest that
// it meets.
#include "../timing/tree.h"

using timing::Offset;
constexpr int kWarp = 32, kWarpsABlock = 4;
constexpr unsigned kWholeWarp = 0xffffffffu;

template <class Number>
struct WarpLanes {
  using Real = Number;
  using V = Number;
  static constexpr int kLanes = kWarp;
  static __device__ __forceinline__ V load(const Real* at) { return at[threadIdx.x % kWarp]; }
  static __device__ __forceinline__ void store(Real* at, V value) { at[threadIdx.x % kWarp] = value; }
  static __device__ __forceinline__ bool leads() { return threadIdx.x % kWarp == 0; }
  static __device__ __forceinline__ void meet() { __syncwarp(); }
  static __device__ __forceinline__ Real lane(V value, int at) { return __shfl_sync(kWholeWarp, value, at); }
  static __device__ __forceinline__ int lane_numbers() { return threadIdx.x % kWarp; }
  static __device__ __forceinline__ V permuted(V value, int from) { return lane(value, from); }
  static __device__ __forceinline__ bool agreed(bool value) { return lane(value, 0); }
  static __device__ __forceinline__ int octave(Real t) { return t > 0 ? ilogb(t) : -100; }
  static __device__ __forceinline__ Real power_of_two(int exponent) { return ldexp(Real(1), exponent); }
  static __device__ __forceinline__ Real sum(V value) {
    for (int apart = kWarp / 2; apart; apart /= 2) value += __shfl_xor_sync(kWholeWarp, value, apart);
    return value;
  }
};

#define TREE_PARAMETERS(Real)                                                                                          \
  const int *order, const Offset *rooms, Offset warps, double *work, const int *node_offsets, const int *nodes,        \
      const int *parents, const int *sink_offsets, const int *sinks, const int *sink_places, Offset net_count,         \
      Offset node_count, Offset sink_count, Offset conditions, const Real *table, double low, double high, Real *ohms, \
      Real *farads, Real *input_slews, Real *delays, Real *slews, Real *pis, Real *kept

#define GRADIENTS(Real) \
  Real *by_ohms, Real *by_farads, Real *by_input_slews, Real *by_delays, Real *by_slews, Real *by_pis

#define FOR_EACH_TREE(Real, call)                                                                     \
  using Tree = timing::Tree<WarpLanes<Real>>;                                                         \
  const timing::Forest forest = {node_offsets, nodes,     parents,    sink_offsets, sinks,            \
                                 sink_places,  net_count, node_count, sink_count,   conditions};      \
  const timing::Values<Real> values = {ohms, farads, input_slews, delays, slews, pis};                \
  const Offset warp = (Offset(blockIdx.x) * blockDim.x + threadIdx.x) / kWarp;                        \
  for (Offset task = warp; warp < warps && task < net_count * conditions; task += warps)              \
  Tree(forest, order[task / conditions], task % conditions,                                           \
       reinterpret_cast<char*>(work) + rooms[warp] * Tree::kBytesANode, table, Real(low), Real(high)) \
      .call

extern "C" __global__ void __launch_bounds__(kWarp * kWarpsABlock, 1) time_trees_32(TREE_PARAMETERS(float)) {
  FOR_EACH_TREE(float, forward(values, kept));
}

extern "C" __global__ void __launch_bounds__(kWarp * kWarpsABlock, 1) time_trees_64(TREE_PARAMETERS(double)) {
  FOR_EACH_TREE(double, forward(values, kept));
}

extern "C" __global__ void __launch_bounds__(kWarp * kWarpsABlock, 1)
    time_trees_backward_32(TREE_PARAMETERS(float), GRADIENTS(float)) {
  const timing::Values<float> by = {by_ohms, by_farads, by_input_slews, by_delays, by_slews, by_pis};
  FOR_EACH_TREE(float, backward(values, kept, by));
}

extern "C" __global__ void __launch_bounds__(kWarp * kWarpsABlock, 1)
    time_trees_backward_64(TREE_PARAMETERS(double), GRADIENTS(double)) {
  const timing::Values<double> by = {by_ohms, by_farads, by_input_slews, by_delays, by_slews, by_pis};
  FOR_EACH_TREE(double, backward(values, kept, by));
}
