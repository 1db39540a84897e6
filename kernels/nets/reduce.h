// From one net's resistors and capacitors to its model: the exact G and C at its pins, and the modes that it needs.
#pragma once
#include "modes.h"

namespace nets {

constexpr double kLosslessQ = 3000;  // LOSSLESS_Q in _model/errors.py

struct Branches {
  const int* nodes;  // two for each; -1 is ground
  const double* values;
  Offset first, end;
};

NET_FUNCTION bool are_sound(const Branches& branches, int nodes) {
  for (Offset at = branches.first; at < branches.end; ++at) {
    const int a = branches.nodes[2 * at], b = branches.nodes[2 * at + 1];
    const double value = branches.values[at];
    // Within these limits, no square in the arithmetic overflows or vanishes.
    const bool is_in_range = value == 0 || (value > 1e-40 && value < 1e40);
    if (a < -1 || b < -1 || a >= nodes || b >= nodes || !is_in_range) return false;
  }
  return true;
}

// Numbers the nodes so that those which zero ohms join are one, and gives their count. The pins stay in front.
// It gives zero for a short to ground.
template <class Team>
NET_FUNCTION int merge_shorts(const Branches& resistors, int nodes, Vector<Team> numbers) {
  for (int node = 0; node < nodes; ++node) numbers[node] = node;
  for (Offset at = resistors.first; at < resistors.end; ++at) {
    if (resistors.values[at] != 0) continue;
    int a = resistors.nodes[2 * at], b = resistors.nodes[2 * at + 1];
    if (a < 0 || b < 0) return 0;
    while (numbers[a] != a) a = int(numbers[a]);
    while (numbers[b] != b) b = int(numbers[b]);
    numbers[a > b ? a : b] = a > b ? b : a;
  }
  int count = 0;
  for (int node = 0; node < nodes; ++node) numbers[node] = numbers[node] == node ? count++ : numbers[int(numbers[node])];
  return count;
}

template <class Team>
NET_FUNCTION void stamp(const Network<Team>& net, const Branches& branches, bool are_resistors,
                        Vector<Team> numbers) {
  for (Offset at = branches.first; at < branches.end; ++at) {
    const int one = branches.nodes[2 * at], other = branches.nodes[2 * at + 1];
    const int x = one < 0 ? -1 : int(numbers[one]), y = other < 0 ? -1 : int(numbers[other]);
    const int a = x > y ? x : y, b = x > y ? y : x;
    const double value = branches.values[at];
    if (a == b) continue;
    if (are_resistors && b < 0) {
      net.G(a)[a] += 1 / value;
    } else if (are_resistors) {
      net.G(a)[b] = net.G(b)[a] += 1 / value;
    } else {
      net.C(a)[a] += value;
      if (b >= 0) net.C(b)[b] += value, net.C(a)[b] = net.C(b)[a] -= value;
    }
  }
}

// Turns the lower triangle of the ports' corner of C into the Cholesky factor of W = Re Y + Im Y / Q at `omega`, and
// finds each port's |Y|. The last row of W is of all ports together, where G sums to the leaks exactly.
template <class Team>
NET_FUNCTION bool factor_losses(const Network<Team>& net, double omega, const double* G, Vector<Team> sizes) {
  const int p = net.ports;
  NET_SHARED(i, 0, p) {
    const auto row = net.C(i);
    double real = G[i * p + i], imaginary = omega * row[i];
    for (int j = 0; j <= i; ++j) row[j] *= omega / kLosslessQ;
    for (int mode = p; mode < net.size; ++mode) {
      const double lag = omega * net.time_constants()[mode], share = omega * omega / (1 + lag * lag) * net.C(mode)[i];
      real += share * net.C(mode)[i], imaginary -= lag * share * net.C(mode)[i];
      add_multiple(row, share * (1 - lag / kLosslessQ), net.C(mode), i + 1);
    }
    sizes[i] = sqrt(real * real + imaginary * imaginary);
  }
  Team::meet();
  const auto together = net.scratch(3);
  NET_SHARED(i, 0, p) {
    together[i] = net.G(i)[i];
    for (int j = 0; j < p; ++j) together[i] += j < i ? net.C(i)[j] : net.C(j)[i];
  }
  Team::meet();
  double total = 0;
  for (int i = 0; i < p; ++i) total += together[i];
  for (int j = 0; j < p; ++j) {
    const auto above = net.C(j);
    const auto entry = [&](int i) { return i < p - 1 ? net.C(i)[j] + G[i * p + j] : j < i ? together[j] : total; };
    const auto known = [&](Vector<Team> row) {
      double sum = 0;
      NET_SUM(sum)
      for (int at = 0; at < j; ++at) sum += row[at] * above[at];
      return sum;
    };
    const double whole = entry(j), pivot = whole - known(above), root = sqrt(pivot);
    Team::meet();
    // A pivot that is mostly rounding would prove nothing.
    if (!(pivot > 1e-10 * whole)) return false;
    NET_SHARED(i, j, p) net.C(i)[j] = i == j ? root : (entry(i) - known(net.C(i))) / root;
    Team::meet();
  }
  return true;
}

// What dropping one mode can add to the loaded error or to the column error, anywhere up to `omega`.
template <class Team>
NET_FUNCTION double error_of_dropping(const Network<Team>& net, int mode, double omega, Vector<Team> sizes) {
  const auto r = net.C(mode), solved = net.G(mode);
  double loaded = 0, largest = 0, largest_share = 0, sum = 0;
  for (int i = 0; i < net.ports; ++i) {
    const auto row = net.C(i);
    double known = 0;
    NET_SUM(known)
    for (int j = 0; j < i; ++j) known += row[j] * solved[j];
    sum += r[i];
    solved[i] = ((i < net.ports - 1 ? r[i] : sum) - known) / row[i];
    loaded += solved[i] * solved[i];
    largest = fabs(r[i]) > largest ? fabs(r[i]) : largest;
    largest_share = fabs(r[i]) > largest_share * sizes[i] ? fabs(r[i]) / sizes[i] : largest_share;
  }
  return omega * omega * (loaded > largest * largest_share ? loaded : largest * largest_share);
}

// Drops the modes that matter least, by setting their time constants to zero. The leader gets the bound on the error.
template <class Team>
NET_FUNCTION double drop_modes(const Network<Team>& net, double omega, double tol, const double* G) {
  const auto taus = net.time_constants(), errors = net.scratch(1), sizes = net.scratch(2);
  if (net.size == net.ports) return 0;
  const bool has_bound = factor_losses(net, omega, G, sizes);
  NET_SHARED(mode, net.ports, net.size) errors[mode] = has_bound ? error_of_dropping(net, mode, omega, sizes) : 1;
  Team::meet();
  if (Team::rank()) return 0;
  double slowest = 0, bound = 0;
  for (int mode = net.ports; mode < net.size; ++mode) slowest = taus[mode] > slowest ? taus[mode] : slowest;
  for (int mode = net.ports; mode < net.size; ++mode) {
    // Such a mode is the rounding of a node without a capacitor.
    if (taus[mode] <= net.size * kRounding * slowest) taus[mode] = 0, bound += has_bound ? errors[mode] : 0;
  }
  for (;;) {
    int least = -1;
    for (int mode = net.ports; mode < net.size; ++mode)
      if (taus[mode] > 0 && (least < 0 || errors[mode] < errors[least])) least = mode;
    if (least < 0 || !(bound + errors[least] <= tol)) return bound;
    bound += errors[least], taus[least] = 0;
  }
}

// Writes the poles that are left, the slowest first, and their residues. Gives their count.
template <class Team>
NET_FUNCTION int write_modes(const Network<Team>& net, double* poles, double* residues) {
  const auto taus = net.time_constants();
  for (int count = 0;; ++count) {
    int slowest = -1;
    for (int mode = net.ports; mode < net.size; ++mode)
      if (taus[mode] > 0 && (slowest < 0 || taus[mode] > taus[slowest])) slowest = mode;
    if (slowest < 0) return count;
    const double rate = 1 / taus[slowest], scale = rate * sqrt(rate);
    poles[count] = -rate, taus[slowest] = 0;
    for (int port = 0; port < net.ports; ++port) residues[count * net.ports + port] = scale * net.C(slowest)[port];
  }
}

// The results go where the `room` offsets say. A net that cannot be reduced here keeps a port count of zero.
template <class Team>
NET_FUNCTION void reduce_net(Offset at, Vector<Team> work, const Offset* node_offsets, const Offset* pin_offsets,
                             const Offset* resistor_offsets, const int* resistor_nodes, const double* ohms,
                             const Offset* capacitor_offsets, const int* capacitor_nodes, const double* farads,
                             double omega, double tol, const Offset* pair_room, const Offset* residue_room,
                             int* pin_ports, Offset* port_counts, Offset* pole_counts, double* errors,
                             double* conductances, double* capacitances, double* poles, double* residues) {
  const int nodes = int(node_offsets[at + 1] - node_offsets[at]), pins = int(pin_offsets[at + 1] - pin_offsets[at]);
  const Branches resistors = {resistor_nodes, ohms, resistor_offsets[at], resistor_offsets[at + 1]};
  const Branches capacitors = {capacitor_nodes, farads, capacitor_offsets[at], capacitor_offsets[at + 1]};
  if (pins < 1 || pins > nodes || !are_sound(resistors, nodes) || !are_sound(capacitors, nodes)) return;
  const auto numbers = work.from(int(workspace_size(nodes)) - nodes);
  Network<Team> net = {work, Team::leaders(Team::rank() ? 0 : merge_shorts(resistors, nodes, numbers)), 0};
  if (!net.size) return;
  // The numbers move to the scratch rows, unless merging has left them room of their own.
  const auto placed = net.size == nodes ? work : numbers;
  NET_SHARED(node, 0, nodes) placed[node] = numbers[node];
  Team::meet();
  for (int pin = 0; pin < pins; ++pin) net.ports = placed[pin] < net.ports ? net.ports : int(placed[pin]) + 1;
  NET_SHARED(pin, 0, pins) pin_ports[pin_offsets[at] + pin] = int(placed[pin]);
  NET_SHARED(entry, 0, 2 * net.size * net.size) net.G(0)[entry] = 0;
  Team::meet();
  if (!Team::rank()) stamp(net, resistors, true, placed), stamp(net, capacitors, false, placed);
  Team::meet();
  if (!decompose(net)) return;
  const int p = net.ports;
  double *G = conductances + pair_room[at], *C = capacitances + pair_room[at];
  NET_SHARED(i, 0, p) {
    double total = 0;
    for (int j = 0; j < p; ++j) {
      total += net.G(i)[j];
      G[i * p + j] = -net.G(i)[j], C[i * p + j] = j < i ? net.C(i)[j] : net.C(j)[i];
    }
    G[i * p + i] = total;
  }
  Team::meet();
  const double bound = drop_modes(net, omega, tol, G);
  if (Team::rank()) return;
  errors[at] = bound;
  pole_counts[at] = write_modes(net, poles + node_offsets[at], residues + residue_room[at]);
  port_counts[at] = errors[at] <= tol ? p : 0;
}

// Copies each net's entries from where they had room to where they follow each other.
template <class Team>
NET_FUNCTION void pack_net(Offset at, Vector<Team>, const Offset* room, const double* loose, const Offset* offsets,
                           double* packed) {
  for (Offset entry = offsets[at]; entry < offsets[at + 1]; ++entry)
    packed[entry] = loose[room[at] + entry - offsets[at]];
}

}  // namespace nets
