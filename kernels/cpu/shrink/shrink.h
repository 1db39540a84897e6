// Shrinking RC nets: eliminating quick nodes, averaging the terminals of parallel fingers, and shorting resistors
// that drop next to nothing. docs/shrink.md has the method.
#pragma once

#include <cstdint>
#include <vector>

namespace ekmor {

constexpr int kPatterns = 4;  // of currents, under which each node's drop is known

enum Role : int32_t { kInner, kMovable, kFixed };

// The layouts of the dtypes in _shrink/kernel.py.
struct NetNode {
  double ground;  // farads
  double inner;   // farads to nodes of its own net
  double draw;    // siemens: the current that its terminals may take, over the swing
  double width;   // its share among fingers
  double sensitivity;  // how much of a drop here shows in a delay: 1 at most, and 0 without terminals
  double drop[kPatterns];
  int32_t role;
  int32_t fingers;  // equal for terminals of devices in parallel; -1 for none
};

struct NetLimits {
  int64_t first_node, first_resistor, first_coupling;
  int64_t root;    // the node from which drops count
  double lag;      // seconds: the slowest node that is eliminated
  double drop;     // that may be lost between the root and any terminal. Zero moves no terminal.
  double node_cost;  // in resistors
};

struct Resistor {
  int32_t a, b;
  double siemens;
};

// One end of a capacitor to another net, or a piece of one.
struct CouplingEnd {
  int32_t node, end;
  double farads;
};

struct NodeFate {
  double ground;  // of a node that stays
  int32_t home;   // the node that stands for it
  int32_t team;   // the same for terminals that were averaged
};

struct ShrunkNets {
  std::vector<Resistor> resistors;
  std::vector<CouplingEnd> couplings;
};

// The nodes, resistors and couplings of a net are consecutive.
struct Nets {
  const NetNode* nodes;
  const Resistor* resistors;
  const CouplingEnd* couplings;
  const NetLimits* limits;  // one more, whose first items are the ends
};

// Shrinks the `count` nets that are `chosen`, and writes the fates of their nodes.
ShrunkNets shrink_nets(const Nets& nets, const int32_t* chosen, int64_t count, int threads, NodeFate* fates);

}  // namespace ekmor
