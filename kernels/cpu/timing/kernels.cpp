// Compiled once an instruction set. Every template here rests on a type of this file alone, since the linker could
// otherwise pick a copy with instructions that the processor lacks.
#define NET_FUNCTION __attribute__((always_inline)) inline
#include "vector_lanes.h"
// The lanes come first, for the mathematics that the shared arithmetic takes for granted.
#include "../../timing/tree.h"
#include "cluster.h"

namespace timing {
namespace {

template <class Real>
constexpr TimingKernels<Real> kernels() {
  using OneTree = Tree<VectorLanes<Real>>;
  using Own = Cluster<VectorLanes<Real>>;
  return {
      OneTree::kBytesANode,
      [](const Forest& forest, Offset net, Offset condition, char* work, const Real* table, Real low, Real high,
         const Values<Real>& values, Real* kept, const Values<Real>* by) {
        OneTree tree(forest, net, condition, work, table, low, high);
        return by ? (tree.backward(values, kept, *by), true) : tree.forward(values, kept);
      },
      [](const Plan& plan, const Drive& drive, const Answers& answers, const Real* table) -> void* {
        return new Own(plan, drive, answers, table);
      },
      [](void* cluster) { delete static_cast<Own*>(cluster); },
      {[](void* cluster, Offset net) { static_cast<Own*>(cluster)->settle(net); },
       [](void* cluster, Offset net) { static_cast<Own*>(cluster)->add_glitches(net); },
       [](void* cluster, Offset net) { static_cast<Own*>(cluster)->time_pins(net); }},
  };
}

}  // namespace

extern const KernelsOfAnIsa EKMOR_ISA = {kernels<float>(), kernels<double>()};

}  // namespace timing
