// The plain data that the timing of RC networks works on.
#pragma once
#include "../nets/portable.h"

namespace timing {

using nets::Offset;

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
  int* is_unsettled;  // by net
  int* passes;        // by net: those of its stage that are done, so that a second try adds nothing twice
};
constexpr double kGlitchUnit = 0x1p-40;

enum Stage { kSettle, kAddGlitches, kTimePins };

// One worker's memory: for so many nets around the one that switches, which is a power of two, and so many cells.
struct Room {
  char* bytes;
  int members;
  Offset cells;
};

}  // namespace timing
