// Many small nets a launch, one a thread. `chosen` lists nets of about the same size, so that a warp's threads stay in
// step. Each thread has `room` numbers of the workspace, interleaved with those of its warp.
// A larger net is reduced by a whole block, which has that room.
#include "../nets/admittance.h"
#include "../nets/delays.h"
#include "../nets/reduce.h"

using nets::Offset;
constexpr int kWarp = 32, kLargestBlock = 256;
using InAWarp = nets::OneThread<kWarp>;

namespace nets {
NET_FUNCTION void time_net(Offset at, Vector<InAWarp> work, const DrivenModels& all) {
  time_nets(DrivenNets<OneNet<kWarp>>({work.first}, &at, all), &at, all);
}
}  // namespace nets

struct WholeBlock {
  static constexpr int kStride = 1;
  static constexpr bool kIsAlone = false;
  static __device__ __forceinline__ int rank() { return threadIdx.x; }
  static __device__ __forceinline__ int size() { return blockDim.x; }
  static __device__ __forceinline__ void meet() { __syncthreads(); }
  static __device__ __forceinline__ int leaders(int value) {
    __shared__ int told;
    if (!rank()) told = value;
    meet(), value = told, meet();
    return value;
  }
};

#define FOR_EACH_NET(function, ...)                                                                   \
  const Offset thread = Offset(blockIdx.x) * blockDim.x + threadIdx.x;                                \
  const nets::Vector<InAWarp> work = {workspace + thread / kWarp * kWarp * room + thread % kWarp};    \
  for (Offset next = thread; next < count; next += Offset(gridDim.x) * blockDim.x)                    \
    nets::function(chosen[next], work, __VA_ARGS__)

#define REDUCING_PARAMETERS                                                                                    \
  const Offset *chosen, Offset count, double *workspace, Offset room, const Offset *node_offsets,              \
      const Offset *pin_offsets, const Offset *resistor_offsets, const int *resistor_nodes, const double *ohms, \
      const Offset *capacitor_offsets, const int *capacitor_nodes, const double *farads, double omega,         \
      double tol, const Offset *pair_room, const Offset *residue_room, int *pin_ports, Offset *port_counts,    \
      Offset *pole_counts, double *errors, double *conductances, double *capacitances, double *poles, double *residues

#define REDUCING_ARGUMENTS                                                                                       \
  node_offsets, pin_offsets, resistor_offsets, resistor_nodes, ohms, capacitor_offsets, capacitor_nodes, farads, \
      omega, tol, pair_room, residue_room, pin_ports, port_counts, pole_counts, errors, conductances,            \
      capacitances, poles, residues

extern "C" __global__ void __launch_bounds__(kWarp, 1) reduce_nets(REDUCING_PARAMETERS) {
  FOR_EACH_NET(reduce_net, REDUCING_ARGUMENTS);
}

extern "C" __global__ void __launch_bounds__(kLargestBlock, 1) reduce_nets_by_blocks(REDUCING_PARAMETERS) {
  const nets::Vector<WholeBlock> work = {workspace + blockIdx.x * room};
  for (Offset next = blockIdx.x; next < count; next += gridDim.x) {
    nets::reduce_net(chosen[next], work, REDUCING_ARGUMENTS);
    WholeBlock::meet();
  }
}

extern "C" __global__ void __launch_bounds__(kWarp, 1)
    pack_nets(const Offset* chosen, Offset count, double* workspace, Offset room, const Offset* loose_offsets,
              const double* loose, const Offset* offsets, double* packed) {
  FOR_EACH_NET(pack_net, loose_offsets, loose, offsets, packed);
}

extern "C" __global__ void __launch_bounds__(kWarp, 1)
    respond_nets(const Offset* chosen, Offset count, double* workspace, Offset room, const Offset* port_offsets,
                 const Offset* pair_offsets, const Offset* pole_offsets, const Offset* residue_offsets,
                 const double* conductances, const double* capacitances, const double* poles, const double* residues,
                 const double* omegas, int frequencies, Offset pairs, double* out) {
  FOR_EACH_NET(respond_net, port_offsets, pair_offsets, pole_offsets, residue_offsets, conductances, capacitances,
               poles, residues, omegas, frequencies, pairs, out);
}

extern "C" __global__ void __launch_bounds__(kWarp, 1)
    time_nets(const Offset* chosen, Offset count, double* workspace, Offset room, const Offset* port_offsets,
              const Offset* pair_offsets, const Offset* pole_offsets, const Offset* residue_offsets,
              const double* conductances, const double* capacitances, const double* poles, const double* residues,
              const Offset* pin_offsets, const int* pin_ports, const int* drivers, const double* driver_ohms,
              const double* input_slews, const double* loads, double low, double high, double* delays, double* slews) {
  const nets::DrivenModels all = {port_offsets, pair_offsets, pole_offsets, residue_offsets, conductances, capacitances,
                                  poles,        residues,     pin_offsets,  pin_ports,       drivers,      driver_ohms,
                                  input_slews,  loads,        low,          high,            delays,       slews};
  FOR_EACH_NET(time_net, all);
}
