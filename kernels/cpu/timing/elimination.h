// The order in which each net's nodes are eliminated, and the edges that this makes: all that a Plan points to.
#pragma once
#include <algorithm>
#include <queue>
#include <vector>

#include "kernels.h"

namespace timing {

// As NetArrays has them: two nodes and a value for each, where -1 is ground.
struct Branches {
  const Offset* offsets;
  const int* nodes;
  const double* values;
};

class Elimination {
 public:
  // The couplings' nodes are numbered through all nets.
  Elimination(Offset net_count, const Offset* node_offsets, const Offset* pin_offsets, Branches resistors,
              Branches capacitors, Offset coupling_count, const Offset* coupled, const double* coupling_farads)
      : node_offsets_(node_offsets, node_offsets + net_count + 1),
        pin_offsets_(pin_offsets, pin_offsets + net_count + 1),
        leaks_(node_offsets[net_count]),
        farads_(leaks_.size()),
        steps_(leaks_.size()) {
    for (Offset net = 0; net < net_count; ++net) add_net(net, resistors, capacitors);
    add_couplings(coupling_count, coupled, coupling_farads);
  }

  Plan plan() const {
    return {node_offsets_.data(), pin_offsets_.data(),
            fill_offsets_.data(), pin_nodes_.data(),
            leaks_.data(),        farads_.data(),
            edge_starts_.data(),  edge_ends_.data(),
            fills_.data(),        edge_siemens_.data(),
            edge_farads_.data(),  coupling_starts_.data(),
            couplings_.data()};
  }

  // In the order of Plan.
  template <class Visit>
  void each_array(Visit visit) const {
    visit(node_offsets_), visit(pin_offsets_), visit(fill_offsets_), visit(pin_nodes_), visit(leaks_), visit(farads_);
    visit(edge_starts_), visit(edge_ends_), visit(fills_), visit(edge_siemens_), visit(edge_farads_);
    visit(coupling_starts_), visit(couplings_);
  }

 private:
  template <class Visit>
  static void each(const Branches& branches, Offset net, Visit visit) {
    for (Offset at = branches.offsets[net]; at < branches.offsets[net + 1]; ++at)
      if (const int a = branches.nodes[2 * at], b = branches.nodes[2 * at + 1]; a != b)
        visit(std::max(a, b), std::min(a, b), branches.values[at]);
  }

  void add_net(Offset net, const Branches& resistors, const Branches& capacitors) {
    const Offset first = node_offsets_[net], first_edge = edge_ends_.size();
    const int size = int(node_offsets_[net + 1] - first);
    int* steps = steps_.data() + first;
    if (int(neighbours_.size()) < size) neighbours_.resize(size);
    for (int node = 0; node < size; ++node) neighbours_[node].clear();
    for (const Branches* branches : {&resistors, &capacitors})
      each(*branches, net, [&](int a, int b, double) {
        if (b >= 0) neighbours_[a].push_back(b), neighbours_[b].push_back(a);
      });
    for (int node : fewest_neighbours_first(size, steps)) {
      for (int other : neighbours_[node]) edge_ends_.push_back(steps[other]);
      std::sort(edge_ends_.begin() + edge_starts_.back(), edge_ends_.end());
      edge_starts_.push_back(edge_ends_.size());
    }
    auto edge = [&](int one, int other) {
      const Offset* starts = &edge_starts_[first + std::min(one, other)];
      return std::lower_bound(&edge_ends_[0] + starts[0], &edge_ends_[0] + starts[1], std::max(one, other)) -
             &edge_ends_[0];
    };
    for (int step = 0; step < size; ++step)
      for (Offset later = edge_starts_[first + step]; later < edge_starts_[first + step + 1]; ++later)
        for (Offset earlier = edge_starts_[first + step]; earlier < later; ++earlier)
          fills_.push_back(int(edge(edge_ends_[earlier], edge_ends_[later]) - first_edge));
    fill_offsets_.push_back(fills_.size());
    edge_siemens_.resize(edge_ends_.size()), edge_farads_.resize(edge_ends_.size());
    each(resistors, net, [&](int a, int b, double ohms) {
      (b < 0 ? leaks_[first + steps[a]] : edge_siemens_[edge(steps[a], steps[b])]) += 1 / std::max(ohms, kShortOhms);
    });
    each(capacitors, net, [&](int a, int b, double farads) {
      (b < 0 ? farads_[first + steps[a]] : edge_farads_[edge(steps[a], steps[b])]) += farads;
    });
    for (Offset pin = 0; pin < pin_offsets_[net + 1] - pin_offsets_[net]; ++pin) pin_nodes_.push_back(steps[pin]);
  }

  // Afterwards each node's neighbours are those that it had at its step. A tree goes from its leaves, and gains no
  // edge.
  std::vector<int> fewest_neighbours_first(int size, int* steps) {
    std::priority_queue<std::pair<int, int>> waiting;
    std::vector<int> order, joined;
    for (int node = 0; node < size; ++node) {
      auto& own = neighbours_[node];
      std::sort(own.begin(), own.end()), own.erase(std::unique(own.begin(), own.end()), own.end());
      steps[node] = -1, waiting.emplace(-int(own.size()), node);
    }
    for (; !waiting.empty();) {
      const auto [negative_count, node] = waiting.top();
      waiting.pop();
      const auto& star = neighbours_[node];
      if (steps[node] >= 0 || -negative_count != int(star.size())) continue;
      steps[node] = int(order.size()), order.push_back(node);
      for (int other : star) {
        auto& own = neighbours_[other];
        if (star.size() > 1) {
          joined.clear();
          std::set_union(own.begin(), own.end(), star.begin(), star.end(), std::back_inserter(joined));
          own.swap(joined), own.erase(std::lower_bound(own.begin(), own.end(), other));
        }
        own.erase(std::lower_bound(own.begin(), own.end(), node));
        waiting.emplace(-int(own.size()), other);
      }
    }
    return order;
  }

  void add_couplings(Offset count, const Offset* coupled, const double* farads) {
    std::vector<int> net_of(steps_.size());
    for (size_t net = 0; net + 1 < node_offsets_.size(); ++net)
      std::fill(net_of.begin() + node_offsets_[net], net_of.begin() + node_offsets_[net + 1], int(net));
    coupling_starts_.assign(node_offsets_.size() + 1, 0), couplings_.resize(2 * count);
    for (Offset end = 0; end < 2 * count; ++end) ++coupling_starts_[net_of[coupled[end]] + 2];
    for (size_t net = 1; net < coupling_starts_.size(); ++net) coupling_starts_[net] += coupling_starts_[net - 1];
    for (Offset end = 0; end < 2 * count; ++end) {
      const Offset own = coupled[end], other = coupled[end ^ 1];
      couplings_[coupling_starts_[net_of[own] + 1]++] = {steps_[own], net_of[other], steps_[other],
                                                         float(farads[end / 2])};
      farads_[node_offsets_[net_of[own]] + steps_[own]] += farads[end / 2];
    }
  }

  std::vector<Offset> node_offsets_, pin_offsets_, fill_offsets_{0}, edge_starts_{0}, coupling_starts_;
  std::vector<double> leaks_, farads_, edge_siemens_, edge_farads_;
  std::vector<int> steps_, pin_nodes_, edge_ends_, fills_;
  std::vector<Coupling> couplings_;
  std::vector<std::vector<int>> neighbours_;
};

}  // namespace timing
