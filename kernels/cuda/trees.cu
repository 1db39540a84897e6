// The delays of RC trees, and their gradients. A warp takes one net under one condition, with a frequency in each
// thread. `order` has the largest nets first, so that they begin at once, and each warp's first net is the largest that
// it meets. The first `crowded` of those tasks are so large that the first `teams` blocks take each with all their warps.
#include "../timing/tree.h"
#include "warp_lanes.h"

constexpr int kWarpsABlock = 8;

template <class Number>
struct BlockLanes : WarpLanes<Number> {
  static constexpr int kWarps = kWarpsABlock;
  static __device__ __forceinline__ int warp() { return threadIdx.x / kWarp; }
  static __device__ __forceinline__ void meet() { __syncthreads(); }
  // Of a number that each warp's leader has.
  static __device__ __forceinline__ double over_warps(double value, bool is_largest) {
    __shared__ double told[kWarps];
    if (threadIdx.x % kWarp == 0) told[warp()] = value;
    meet(), value = told[0];
    for (int at = 1; at < kWarps; ++at) value = is_largest ? fmax(value, told[at]) : value + told[at];
    meet();
    return value;
  }
};

#define TREE_PARAMETERS(Real)                                                                                          \
  const int *order, const Offset *rooms, Offset crowded, Offset teams, Offset warps, double *work,                     \
      const int *node_offsets, const int *nodes,                                                                       \
      const int *parents, const int *sink_offsets, const int *sinks, const int *sink_places, Offset net_count,         \
      Offset node_count, Offset sink_count, Offset conditions, const Real *table, double low, double high, Real *ohms, \
      Real *farads, Real *input_slews, Real *delays, Real *slews, Real *pis, Real *kept

#define GRADIENTS(Real) \
  Real *by_ohms, Real *by_farads, Real *by_input_slews, Real *by_delays, Real *by_slews, Real *by_pis

#define ONE_TREE(Lanes, Real, worker)                                                                    \
  timing::Tree<Lanes<Real>>(forest, order[task / conditions], task % conditions,                         \
                            reinterpret_cast<char*>(work) + rooms[worker] * bytes_a_node, table, Real(low), Real(high))

#define FOR_EACH_TREE(Real, call)                                                                \
  const timing::Forest forest = {node_offsets, nodes,     parents,    sink_offsets, sinks,       \
                                 sink_places,  net_count, node_count, sink_count,   conditions}; \
  const timing::Values<Real> values = {ohms, farads, input_slews, delays, slews, pis};           \
  const Offset bytes_a_node = timing::Tree<WarpLanes<Real>>::kBytesANode;                        \
  const Offset warp = ((blockIdx.x - teams) * blockDim.x + threadIdx.x) / kWarp;                 \
  if (blockIdx.x < teams)                                                                        \
    for (Offset task = blockIdx.x; task < crowded; task += teams)                                \
      ONE_TREE(BlockLanes, Real, blockIdx.x).call;                                               \
  else if (warp < warps)                                                                         \
    for (Offset task = crowded + warp; task < net_count * conditions; task += warps)             \
  ONE_TREE(WarpLanes, Real, teams + warp).call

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
