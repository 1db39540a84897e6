// The timing kernels of one instruction set, and the plain data that they work on.
#pragma once
#include "../../timing/forest.h"

namespace timing {

// RC networks with their elimination worked out. Within a net, nodes go by their step of it, and edges lead to later
// ones.
struct Plan {
  const Offset *node_offsets, *pin_offsets, *fill_offsets;
  const int* pin_nodes;
  const double *leaks, *farads;  // to ground, by node; the couplings count among the farads
  const Offset* edge_starts;     // by node
  const int *edge_ends, *fills;  // for each two edges of a node, the net's edge between their ends
  const double *edge_siemens, *edge_farads;
  const Offset* coupling_starts;  // by net
  const struct Coupling* couplings;
  Offset net_count;
};

// A short is so few ohms, so that no pivot is infinite.
constexpr double kShortOhms = 1e-6;

struct Coupling {
  int node, other_net, other_node;
  float farads;
};

// One condition. `settled`, `farads` and `longest` are what `settle` leaves for the others.
struct Drive {
  const int* drivers;
  const double *ohms, *ramps, *loads, *windows, *switching_ohms;
  double levels[3], tol;  // a tolerance of zero grounds the couplings
  double *settled, *farads, *longest, *moments;
};

// By pin. `glitches` are in units of kGlitchUnit, so that their sums do not depend on the threads' order.
struct Answers {
  double *delays, *slews, *early, *late;
  Offset* glitches;
  unsigned char* is_unsettled;  // by net
};
constexpr double kGlitchUnit = 0x1p-40;

template <class Real>
struct TimingKernels {
  Offset tree_bytes_a_node;
  // Forward, or backward if there is a `by`. Says whether the values were sound.
  bool (*time_tree)(const Forest&, Offset net, Offset condition, char* work, const Real* table, Real low, Real high,
                    const Values<Real>& values, Real* kept, const Values<Real>* by);
  void* (*new_cluster)(const Plan&, const Drive&, const Answers&, const Real* table);
  void (*delete_cluster)(void*);
  void (*stages[3])(void* cluster, Offset net);  // settle, add the glitches that a net causes, and time its pins
};

struct KernelsOfAnIsa {
  TimingKernels<float> single;
  TimingKernels<double> full;
};

// `isa` is the name of the lane kernels that are in use.
const KernelsOfAnIsa& kernels_for(const char* isa);

template <class Real>
const TimingKernels<Real>& kernels_for(const char* isa) {
  if constexpr (sizeof(Real) == 4)
    return kernels_for(isa).single;
  else
    return kernels_for(isa).full;
}

}  // namespace timing
