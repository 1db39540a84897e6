// One net while it shrinks, and the three steps that shrink it.
#pragma once

#include <cmath>
#include <vector>

#include "resistor_graph.h"
#include "shrink.h"

namespace ekmor {

// Work on a node grows with the square of its neighbours, and beyond this it never pays.
constexpr int32_t kMostNeighbours = 48;
// How many resistors a search around a node looks at.
constexpr size_t kNearby = 200;
// Of the limit on the drop: what one resistor that is cut or left out may change.
constexpr double kCrumb = 0.25;

// Of a coupling capacitor.
struct Piece {
  int32_t end;
  double farads;
};

struct Node : NetNode {
  int32_t name;  // the node of the input that this one is now
  bool is_root;
  int32_t team;            // its averaged terminals
  double lowest, highest;  // the drops of the fingers that it stands for
  double coupling = 0;     // farads, of all its pieces
  double lag = 0;          // the mean delay of the capacitance that it has taken in
  double lost = 0;         // the drop that its terminals have lost
  std::vector<Piece> pieces = {};

  double farads() const { return std::abs(ground) + inner + coupling; }

  void give(Piece piece) {
    pieces.push_back(piece);
    coupling += std::abs(piece.farads);
  }
};

// The largest difference of two nodes' drops, under any pattern.
double difference(const Node& a, const Node& b);

inline double in_series(double one, double other) { return one * other / (one + other); }

// Union-find: the end of the chain that starts at `at`.
int32_t followed(std::vector<int32_t>& next, int32_t at);

struct RcNet {
  void load(const Nets& nets, int32_t net);
  void store(NodeFate* fates, ShrunkNets& out);

  int32_t size() const { return int32_t(nodes.size()); }
  bool is_alive(int32_t at) const { return home[at] == at; }
  // `at` takes over all that `gone` holds, but for its resistors.
  void take_in(int32_t at, int32_t gone);
  void join_teams(const Node& one, const Node& other);
  // Of leaving out `siemens` between two nodes that have `around` by other ways.
  double loss_of_cut(int32_t a, int32_t b, double siemens, double around) const;

  NetLimits limits;
  ResistorGraph graph;
  std::vector<Node> nodes;
  std::vector<int32_t> home, team;
  // For each node, how much of a change in its voltage reaches a delay: there, or at the terminals that it feeds.
  std::vector<double> reach;
  // The most that one device draws through each node.
  std::vector<double> load_through;
};

// With `only_chains`, none that would add a loop. Whether any went.
bool eliminate_quick_nodes(RcNet& net, bool only_chains);
void average_fingers(RcNet& net);
// It finds `reach` and `load_through`, which averaging and cutting need.
void short_small_drops(RcNet& net, bool moves_terminals);
void cut_weak_resistors(RcNet& net);

}  // namespace ekmor
