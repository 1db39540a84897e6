// The star-mesh transformation. It keeps all resistances and Elmore delays among the other nodes.
#include <queue>
#include <tuple>

#include "rc_net.h"

namespace ekmor {
namespace {

class StarMesh {
 public:
  explicit StarMesh(RcNet& net) : net_(net), graph_(net.graph), nodes_(net.nodes), limits_(net.limits) {}

  // The cheapest first, and of those the quickest.
  bool eliminate_all(bool only_chains) {
    using Entry = std::tuple<float, float, int32_t>;
    std::priority_queue<Entry, std::vector<Entry>, std::greater<>> queue;
    std::vector<bool> is_queued(nodes_.size(), false);
    const auto entry_of = [&](int32_t at) {
      const double added = only_chains && graph_.degree(at) > 2 ? INFINITY : added_resistors(at);
      return Entry{std::max(added, -1.0), delay(at), at};
    };
    const auto offer = [&](int32_t at) {
      if (is_queued[at] || !net_.is_alive(at) || !graph_.degree(at)) return;
      const Entry entry = entry_of(at);
      if (std::get<0>(entry) > limits_.node_cost) return;
      queue.push(entry);
      is_queued[at] = true;
    };
    for (int32_t at = 0; at < net_.size(); ++at) offer(at);
    bool changed = false;
    while (!queue.empty()) {
      const Entry top = queue.top();
      const int32_t at = std::get<2>(top);
      queue.pop();
      is_queued[at] = false;
      if (entry_of(at) > top) {
        offer(at);
        continue;
      }
      eliminate(at);
      changed = true;
      for (const Link& link : star_) offer(link.node);
    }
    return changed;
  }

 private:
  double delay(int32_t at) const { return nodes_[at].lag + nodes_[at].farads() / graph_.total(at); }

  // Less those that it saves. Infinite if the node must stay.
  double added_resistors(int32_t at) {
    const Node& node = nodes_[at];
    if (node.role != kInner || node.is_root || graph_.degree(at) > kMostNeighbours) return INFINITY;
    graph_.links(at, links_);
    if (delay(at) > limits_.lag) return INFINITY;
    double added = -double(links_.size());
    for (size_t i = 0; i < links_.size() && added <= limits_.node_cost; ++i)
      for (size_t j = 0; j < i; ++j) added += graph_.between(links_[i].node, links_[j].node) == 0;
    return added;
  }

  void eliminate(int32_t at) {
    const double lag = delay(at), total = graph_.total(at);
    graph_.detach(at, star_);
    std::sort(star_.begin(), star_.end(), [](const Link& a, const Link& b) { return a.siemens > b.siemens; });
    for (size_t i = 0; i < star_.size(); ++i)
      for (size_t j = 0; j < i; ++j)
        graph_.add(star_[i].node, star_[j].node, star_[i].siemens / total * star_[j].siemens);
    Node& node = nodes_[at];
    for (const Link& link : star_) {
      Node& other = nodes_[link.node];
      const double share = node.farads() * link.siemens / total;
      if (share > 0) other.lag += (lag - other.lag) * share / (share + other.farads());
      other.inner += node.inner * link.siemens / total;
      if (other.drop[0] <= node.drop[0]) other.lost = std::max(other.lost, node.lost);
    }
    share_out_couplings(node, total);
    share_out_ground(node, total);
    net_.home[at] = star_[0].node;
  }

  // Each neighbour has a quota of the capacitance. Couplings fill the quotas in turn, so that most stay whole.
  void share_out_couplings(Node& node, double total) {
    double positive = std::max(node.ground, 0.0);
    for (const Piece& piece : node.pieces) positive += std::max(piece.farads, 0.0);
    quotas_.clear();
    for (const Link& link : star_) quotas_.push_back(positive * link.siemens / total);
    // Where terminals move, a piece that shifts no delay by much is not worth a capacitor of its own.
    const double crumb = std::max(1e-12 * positive, 0.1 * std::sqrt(limits_.drop) * limits_.lag * total);
    size_t next = 0;
    for (Piece piece : node.pieces) {
      if (piece.farads < 0) {
        nodes_[star_[0].node].give(piece);
        continue;
      }
      for (; next + 1 < star_.size() && piece.farads > quotas_[next] + crumb; ++next) {
        if (quotas_[next] > 0) {
          nodes_[star_[next].node].give({piece.end, quotas_[next]});
          piece.farads -= quotas_[next];
        }
        quotas_[next] = 0;
      }
      nodes_[star_[next].node].give(piece);
      quotas_[next] -= piece.farads;
    }
    node.pieces = {};
  }

  // It fills what the couplings have left of the quotas.
  void share_out_ground(const Node& node, double total) {
    double left = 0;
    for (double& quota : quotas_) {
      quota = std::max(quota, 0.0);
      left += quota;
    }
    const bool by_quota = node.ground > 0 && left > 0;
    for (size_t k = 0; k < star_.size(); ++k)
      nodes_[star_[k].node].ground += node.ground * (by_quota ? quotas_[k] / left : star_[k].siemens / total);
  }

  RcNet& net_;
  ResistorGraph& graph_;
  std::vector<Node>& nodes_;
  const NetLimits& limits_;
  std::vector<Link> links_, star_;
  std::vector<double> quotas_;
};

}  // namespace

bool eliminate_quick_nodes(RcNet& net, bool only_chains) { return StarMesh(net).eliminate_all(only_chains); }

}  // namespace ekmor
