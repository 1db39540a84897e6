// The timing of RC networks, with their crosstalk. A warp takes one net at a time, with a frequency in each thread.
// It marks a net for which its room was too small, and a later launch gives that net a larger one.
#include "../timing/cluster.h"
#include "warp_lanes.h"

constexpr int kWarpsABlock = 4;

#define NETWORK_PARAMETERS(Real)                                                                                      \
  int stage, const Offset *chosen, Offset count, int *lacks_room, Offset warps, double *work, int members,            \
      Offset cells, const Offset *node_offsets, const Offset *pin_offsets, const Offset *fill_offsets,                \
      const int *pin_nodes, const double *leaks, const double *own_farads, const Offset *edge_starts,                 \
      const int *edge_ends, const int *fills, const double *edge_siemens, const double *edge_farads,                  \
      const Offset *coupling_starts, const int *couplings, const Real *table, double low, double middle, double high, \
      double tol, const int *drivers, const double *ohms, const double *ramps, const double *loads,                   \
      const double *windows, const double *switching_ohms, double *settled, double *farads, double *longest,          \
      double *moments, double *delays, double *slews, double *early, double *late, Offset *glitches,                  \
      int *is_unsettled, int *passes

#define FOR_EACH_NETWORK(Real)                                                                                   \
  using Cluster = timing::Cluster<WarpLanes<Real>>;                                                              \
  const timing::Plan plan = {node_offsets, pin_offsets, fill_offsets,    pin_nodes,                              \
                             leaks,        own_farads,  edge_starts,     edge_ends,                              \
                             fills,        edge_siemens, edge_farads,    coupling_starts,                        \
                             reinterpret_cast<const timing::Coupling*>(couplings)};                              \
  const timing::Drive drive = {drivers, ohms,    ramps,  loads,   windows, switching_ohms, {low, middle, high},  \
                               tol,     settled, farads, longest, moments};                                      \
  const timing::Answers answers = {delays, slews, early, late, glitches, is_unsettled, passes};                  \
  const Offset warp = (Offset(blockIdx.x) * blockDim.x + threadIdx.x) / kWarp;                                   \
  timing::Room room = {reinterpret_cast<char*>(work), members, cells};                                           \
  room.bytes += warp * Cluster::bytes_of(room);                                                                  \
  for (Offset next = warp; warp < warps && next < count; next += warps)                                          \
  lacks_room[next] = !Cluster(plan, drive, answers, room, table).run(stage, chosen[next])

extern "C" __global__ void __launch_bounds__(kWarp * kWarpsABlock, 1) time_networks_32(NETWORK_PARAMETERS(float)) {
  FOR_EACH_NETWORK(float);
}

extern "C" __global__ void __launch_bounds__(kWarp * kWarpsABlock, 1) time_networks_64(NETWORK_PARAMETERS(double)) {
  FOR_EACH_NETWORK(double);
}
