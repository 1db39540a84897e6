// Compiled once an instruction set. Every template here rests on a type of this file alone, since the linker could
// otherwise pick a copy with instructions that the processor lacks.
#define NET_FUNCTION __attribute__((always_inline)) inline
#include "net_lanes.h"
#include "vector_lanes.h"
// The lanes come first, for the mathematics that the shared arithmetic takes for granted.
#include "../../nets/delays.h"
#include "../../timing/cluster.h"
#include "../../timing/tree.h"
#include "kernels.h"

namespace timing {
namespace {

template <class Real>
constexpr TimingKernels<Real> kernels() {
  using OneTree = Tree<VectorLanes<Real>>;
  using Own = Cluster<VectorLanes<Real>>;
  return {
      OneTree::kBytesANode,
      Own::bytes_of,
      [](const Forest& forest, Offset net, Offset condition, char* work, const Real* table, Real low, Real high,
         const Values<Real>& values, Real* kept, const Values<Real>* by) {
        OneTree tree(forest, net, condition, work, table, low, high);
        return by ? (tree.backward(values, kept, *by), true) : tree.forward(values, kept);
      },
      [](int stage, Offset net, const Plan& plan, const Drive& drive, const Answers& answers, const Room& room,
         const Real* table) { return Own(plan, drive, answers, room, table).run(stage, net); },
  };
}

// The last net also takes the lanes that are left over.
template <class K>
void time_in_lanes(const Offset* chosen, Offset count, const nets::DrivenModels& all, void* (*room_for)(size_t)) {
  for (Offset first = 0; first < count; first += K::kLanes) {
    Offset own[K::kLanes];
    for (int lane = 0; lane < K::kLanes; ++lane) own[lane] = chosen[first + lane < count ? first + lane : count - 1];
    nets::DrivenNets<K> driven({}, own, all);
    driven.work = {static_cast<typename K::V*>(room_for(driven.numbers() * sizeof(typename K::V)))};
    nets::time_nets(driven, own, all);
  }
}

// The largest come first. A net with more ports than this goes alone: a vector of them would not stay in the cache.
constexpr int kMostPortsInLanes = 24;
struct NetAlone : nets::OneNet<1> {};

void time_models(const Offset* chosen, Offset count, const nets::DrivenModels& all, void* (*room_for)(size_t)) {
  Offset large = 0;
  while (large < count && all.port_offsets[chosen[large] + 1] - all.port_offsets[chosen[large]] > kMostPortsInLanes)
    ++large;
  time_in_lanes<NetAlone>(chosen, large, all, room_for);
  time_in_lanes<NetLanes>(chosen + large, count - large, all, room_for);
}

}  // namespace

extern const KernelsOfAnIsa EKMOR_ISA = {kernels<float>(), kernels<double>(), time_models};

}  // namespace timing
