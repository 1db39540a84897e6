// One RC network at a frequency in each lane. Its nodes are eliminated from star to mesh, which never subtracts.
#pragma once
#include "crossing.h"
#include "plan.h"

namespace timing {

// One frequency in double precision. It is a type of its own for each K, which keeps the instruction sets apart.
template <class K>
struct OneLane {
  using Real = double;
  using V = double;
  static constexpr int kLanes = 1;
  static NET_FUNCTION V load(const Real* at) { return *at; }
  static NET_FUNCTION void store(Real* at, V value) { *at = value; }
};

template <class K>
struct alignas(K::kLanes > 1 ? 64 : 8) Cell {
  using Lanes = Phasors<typename K::V>;
  typename K::Real re[K::kLanes], im[K::kLanes];

  NET_FUNCTION Lanes get() const { return {K::load(re), K::load(im)}; }
  NET_FUNCTION void set(const Lanes& value) { K::store(re, value.re), K::store(im, value.im); }
  NET_FUNCTION void add(const Lanes& value) { set(get() + value); }
};

// Each node has this leak, so that no pivot is zero.
constexpr double kLeastSiemens = 1e-16;

template <class K>
struct Network {
  using Real = typename K::Real;
  using V = typename K::V;
  using Lanes = Phasors<V>;
  const Plan& plan;
  const Drive& drive;
  const Offset net, first, first_edge;
  const int size, driver;
  const double driver_siemens;

  NET_FUNCTION Network(const Plan& of, const Drive& by, Offset number, bool is_switching = false)
      : plan(of),
        drive(by),
        net(number),
        first(of.node_offsets[number]),
        first_edge(of.edge_starts[first]),
        size(int(of.node_offsets[number + 1] - first)),
        driver(of.pin_nodes[of.pin_offsets[number] + by.drivers[number]]),
        driver_siemens(1 / fmax((is_switching ? by.switching_ohms : by.ohms)[number], kShortOhms)) {}

  // A factor has a cell for each node and then one for each edge.
  NET_FUNCTION Offset cells() const { return size + plan.edge_starts[first + size] - first_edge; }

  NET_FUNCTION void factor(Cell<K>* nodes, V omega, double per_unit = 1) const {
    Cell<K>* edges = nodes + size;
    const V none{};
    for (int node = 0; node < size; ++node) {
      const double siemens = plan.leaks[first + node] + kLeastSiemens + (node == driver ? driver_siemens : 0);
      nodes[node].set({none + Real(siemens), omega * Real(drive.farads[first + node] * per_unit)});
    }
    for (Offset edge = first_edge; edge < plan.edge_starts[first + size]; ++edge)
      edges[edge - first_edge].set(
          {none + Real(plan.edge_siemens[edge]), omega * Real(plan.edge_farads[edge] * per_unit)});
    const int* fill = plan.fills + plan.fill_offsets[net];
    for (int node = 0; node < size; ++node) {
      const Offset begin = plan.edge_starts[first + node] - first_edge,
                   end = plan.edge_starts[first + node + 1] - first_edge;
      const Lanes to_ground = nodes[node].get();
      Lanes total = to_ground;
      for (Offset edge = begin; edge < end; ++edge) total += edges[edge].get();
      const Lanes inverse = total.inverse();
      for (Offset edge = begin; edge < end; ++edge) {
        const Lanes own = edges[edge].get(), share = own * inverse;
        for (Offset earlier = begin; earlier < edge; ++earlier) edges[*fill++].add(edges[earlier].get() * own);
        nodes[plan.edge_ends[first_edge + edge]].add(share * to_ground), edges[edge].set(share);
      }
      nodes[node].set(inverse);
    }
  }

  template <class Visit>
  NET_FUNCTION void each_edge(int node, Visit visit) const {
    for (Offset edge = plan.edge_starts[first + node]; edge < plan.edge_starts[first + node + 1]; ++edge)
      visit(edge, plan.edge_ends[edge]);
  }

  NET_FUNCTION void solve(const Cell<K>* nodes, Cell<K>* x) const {
    auto share = [&](Offset edge) { return nodes[size + edge - first_edge].get(); };
    for (int node = 0; node < size; ++node)
      each_edge(node, [&](Offset edge, int end) { x[end].add(share(edge) * x[node].get()); });
    for (int node = size - 1; node >= 0; --node) {
      Lanes volts = nodes[node].get() * x[node].get();
      each_edge(node, [&](Offset edge, int end) { volts += share(edge) * x[end].get(); });
      x[node].set(volts);
    }
  }

  // The charges that the nodes end up with, times `scale`. They are the sources of the lag.
  NET_FUNCTION void set_charges(Cell<K>* x, double scale) const {
    const double* volts = drive.settled + first;
    const V none{};
    for (int node = 0; node < size; ++node)
      x[node].set({none + Real(scale * drive.farads[first + node] * volts[node]), none});
    for (int node = 0; scale && node < size; ++node)
      each_edge(node, [&](Offset edge, int end) {
        const Lanes charge = {none + Real(scale * plan.edge_farads[edge] * (volts[node] - volts[end])), none};
        x[node].add(charge), x[end].set(x[end].get() - charge);
      });
  }
};

}  // namespace timing
