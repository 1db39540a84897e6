// Compiled once an instruction set. Every template here rests on a type of this file alone, since the linker could
// otherwise pick a copy with instructions that the processor lacks.
#define NET_FUNCTION __attribute__((always_inline)) inline
#include "vector_lanes.h"
// The lanes come first, for the mathematics that the shared arithmetic takes for granted.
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

}  // namespace

extern const KernelsOfAnIsa EKMOR_ISA = {kernels<float>(), kernels<double>()};

}  // namespace timing
