// Fingers in parallel carry currents in proportion to their widths, and their sum depends on their mean voltage.
// So two of them can share a node that has that mean, which errs only by the square of their difference.
#include "rc_net.h"

namespace ekmor {
namespace {

constexpr int kMostPartners = 6;

class Averager {
 public:
  explicit Averager(RcNet& net) : net_(net), graph_(net.graph), nodes_(net.nodes), limits_(net.limits) {}

  // Outwards from the node, so the nearest partners come first.
  bool average_with_a_partner(int32_t at) {
    const Node& node = nodes_[at];
    if (!is_finger(node) || graph_.degree(at) > kMostNeighbours) return false;
    reached_.assign(1, at);
    int partners = 0;
    for (size_t next = 0, seen = 0; next < reached_.size() && seen < kNearby; ++next) {
      graph_.links(reached_[next], searched_, kNearby);
      seen += searched_.size();
      for (const Link& link : searched_) {
        if (std::find(reached_.begin(), reached_.end(), link.node) != reached_.end()) continue;
        reached_.push_back(link.node);
        const Node& other = nodes_[link.node];
        if (!is_finger(other) || other.fingers != node.fingers) continue;
        if (average(at, link.node)) return true;
        if (++partners == kMostPartners) return false;
      }
    }
    return false;
  }

 private:
  // A neighbour of the pair, with its conductance to their mean and to their difference.
  struct Side {
    int32_t node;
    double to_mean, to_gap;
  };

  static bool is_finger(const Node& node) { return node.role == kMovable && node.fingers >= 0 && !node.is_root; }

  bool average(int32_t a, int32_t b) {
    Node &one = nodes_[a], &other = nodes_[b];
    const double lowest = std::min(one.lowest, other.lowest), highest = std::max(one.highest, other.highest);
    if (highest - lowest > std::sqrt(limits_.drop) || graph_.degree(b) > kMostNeighbours) return false;
    const double share = one.width / (one.width + other.width);
    if (!plan(a, b, share)) return false;
    graph_.detach(a, links_);
    graph_.detach(b, links_);
    for (const Resistor& change : changes_) graph_.add(change.a, change.b, change.siemens);
    for (int pattern = 0; pattern < kPatterns; ++pattern)
      one.drop[pattern] = share * one.drop[pattern] + (1 - share) * other.drop[pattern];
    one.draw += other.draw;
    one.lowest = lowest;
    one.highest = highest;
    net_.load_through[a] = std::max(one.draw, net_.load_through[a] + net_.load_through[b]);
    net_.join_teams(one, other);
    net_.take_in(a, b);
    return true;
  }

  // The voltages of a and b become their mean and their difference, which is eliminated. False if that would need
  // a negative resistor that matters, or too many new ones.
  bool plan(int32_t a, int32_t b, double share) {
    sides_.clear();
    double stiffness = graph_.between(a, b), pull = 0;
    for (const auto& [end, weight] : {std::pair{a, 1 - share}, std::pair{b, -share}}) {
      graph_.links(end, links_);
      for (const Link& link : links_) {
        if (link.node == a || link.node == b) continue;
        Side& side = side_of(link.node);
        side.to_mean += link.siemens;
        side.to_gap += weight * link.siemens;
        stiffness += weight * weight * link.siemens;
        pull += weight * link.siemens;
      }
    }
    changes_.clear();
    for (const Side& side : sides_) changes_.push_back({a, side.node, side.to_mean - pull * side.to_gap / stiffness});
    double added = double(sides_.size()) - graph_.degree(a) - graph_.degree(b), loss = 0;
    for (size_t i = 0; i < sides_.size(); ++i) {
      for (size_t j = 0; j < i; ++j) {
        const Side &one = sides_[i], &other = sides_[j];
        const double before = graph_.between(one.node, other.node), change = one.to_gap * other.to_gap / stiffness;
        if (before + change < 0)
          loss += net_.loss_of_cut(one.node, other.node, -change - before, in_series(one.to_mean, other.to_mean));
        if (before == 0 && change > 0) ++added;
        changes_.push_back({one.node, other.node, change});
      }
    }
    return added <= limits_.node_cost && loss <= kCrumb * limits_.drop;
  }

  Side& side_of(int32_t node) {
    for (Side& side : sides_)
      if (side.node == node) return side;
    return sides_.emplace_back(Side{node, 0, 0});
  }

  RcNet& net_;
  ResistorGraph& graph_;
  std::vector<Node>& nodes_;
  const NetLimits& limits_;
  std::vector<int32_t> reached_;
  std::vector<Link> links_, searched_;
  std::vector<Side> sides_;
  std::vector<Resistor> changes_;
};

}  // namespace

void average_fingers(RcNet& net) {
  Averager averager(net);
  for (int32_t at = 0; at < net.size(); ++at)
    while (net.is_alive(at) && averager.average_with_a_partner(at)) continue;
}

}  // namespace ekmor
