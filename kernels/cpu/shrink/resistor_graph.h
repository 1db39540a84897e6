// The resistors of one net, as a graph whose edges come and go.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

namespace ekmor {

struct Link {
  int32_t node;
  double siemens;
};

class ResistorGraph {
 public:
  void reset(int32_t nodes, int64_t expected_edges) {
    edges_.clear();
    around_.assign(nodes, {});
    degrees_.assign(nodes, 0);
    totals_.assign(nodes, 0.0);
    rehash(expected_edges);
  }

  int32_t degree(int32_t node) const { return degrees_[node]; }
  double total(int32_t node) const { return totals_[node]; }

  // Zero where there is no resistor.
  double between(int32_t a, int32_t b) const {
    const int32_t edge = slots_[find(a, b)];
    return edge < 0 ? 0.0 : edges_[edge].siemens;
  }

  // In parallel with what is there. A sum that is not positive takes the resistor away.
  void add(int32_t a, int32_t b, double siemens) {
    const size_t slot = find(a, b);
    const double before = slots_[slot] < 0 ? 0.0 : edges_[slots_[slot]].siemens;
    const double after = std::max(before + siemens, 0.0);
    if (before == after) return;
    if (before == 0) {
      // An edge that was taken away may still be listed at its ends, so it is never used again.
      slots_[slot] = int32_t(edges_.size());
      edges_.push_back({std::min(a, b), std::max(a, b), 0.0});
      for (int32_t end : {a, b}) around_[end].push_back(slots_[slot]);
    }
    edges_[slots_[slot]].siemens = after;
    for (int32_t end : {a, b}) degrees_[end] += (after > 0) - (before > 0), totals_[end] += after - before;
    if (before == 0 && 2 * ++filled_ > slots_.size()) rehash(0);
  }

  // The first `most` neighbours.
  void links(int32_t node, std::vector<Link>& found, size_t most = SIZE_MAX) {
    found.clear();
    std::vector<int32_t>& listed = around_[node];
    double total = 0;
    for (size_t at = 0; at < listed.size() && found.size() < most;) {
      const Edge& edge = edges_[listed[at]];
      if (edge.siemens == 0) {
        listed[at] = listed.back(), listed.pop_back();
        continue;
      }
      found.push_back({edge.low == node ? edge.high : edge.low, edge.siemens});
      total += edge.siemens, ++at;
    }
    // The running sum loses digits when a large conductance leaves it.
    if (int32_t(found.size()) == degrees_[node]) totals_[node] = total;
  }

  // Takes all its resistors away, and lists them.
  void detach(int32_t node, std::vector<Link>& found) {
    links(node, found);
    for (const Link& link : found) add(node, link.node, -link.siemens);
    around_[node] = {}, totals_[node] = 0;
  }

 private:
  struct Edge {
    int32_t low, high;
    double siemens;
  };

  size_t find(int32_t a, int32_t b) const {
    const int32_t low = std::min(a, b), high = std::max(a, b);
    const size_t mask = slots_.size() - 1;
    size_t slot = ((uint64_t(low) << 32 | uint32_t(high)) * 0x9e3779b97f4a7c15ull >> 32) & mask;
    while (slots_[slot] >= 0 && (edges_[slots_[slot]].low != low || edges_[slots_[slot]].high != high))
      slot = (slot + 1) & mask;
    return slot;
  }

  void rehash(size_t room) {
    filled_ = std::count_if(edges_.begin(), edges_.end(), [](const Edge& edge) { return edge.siemens > 0; });
    size_t size = 16;
    while (size < 4 * std::max(room, filled_)) size *= 2;
    slots_.assign(size, -1);
    for (size_t at = 0; at < edges_.size(); ++at)
      if (edges_[at].siemens > 0) slots_[find(edges_[at].low, edges_[at].high)] = int32_t(at);
  }

  std::vector<Edge> edges_;
  std::vector<int32_t> slots_, degrees_;
  std::vector<std::vector<int32_t>> around_;
  std::vector<double> totals_;
  size_t filled_ = 0;
};

}  // namespace ekmor
