// Shorting the resistors that drop next to nothing, and cutting those that carry next to nothing.
#include "rc_net.h"

namespace ekmor {
namespace {

// One short takes at most this share of the drop that is left, so that the resistors before it can go too.
constexpr double kShare = 0.7;

// From the far ends to the root, so that the drops that are lost on any path add up to no more than the limit.
class Shorter {
 public:
  Shorter(RcNet& net, bool moves_terminals)
      : net_(net), graph_(net.graph), nodes_(net.nodes), reach_(net.reach), load_(net.load_through),
        moves_terminals_(moves_terminals) {}

  void short_all() {
    for (int32_t at = 0; at < net_.size(); ++at)
      if (net_.is_alive(at)) order_.push_back(at);
    std::sort(order_.begin(), order_.end(), [&](int32_t a, int32_t b) { return is_beyond(a, b); });
    find_reach();
    lost_before_.assign(nodes_.size(), 0.0);
    lost_beyond_.assign(nodes_.size(), 0.0);
    for (auto at = order_.rbegin(); at != order_.rend(); ++at) pass_on(*at, lost_before_, true);
    for (int32_t slot : order_) {
      const int32_t at = followed(net_.home, slot), near = main_feeder(at);
      const double loss = near < 0 ? INFINITY : loss_of_short(at, near);
      const double left = net_.limits.drop - reach_[at] * lost_before_[at] - nodes_[at].lost - lost_beyond_[at];
      if (loss <= kShare * left)
        short_to(at, near, loss);
      else
        pass_on(at, lost_beyond_, false);
    }
  }

 private:
  // Seen from the root.
  bool is_beyond(int32_t at, int32_t other) const { return nodes_[at].drop[0] > nodes_[other].drop[0]; }

  void find_reach() {
    std::vector<double> most(nodes_.size(), 0.0);
    reach_ = load_ = feeding_ = most;
    for (int32_t at : order_) {
      const double own = nodes_[at].sensitivity;
      reach_[at] = std::clamp(reach_[at], own, std::max(own, most[at]));
      load_[at] = std::max(load_[at], nodes_[at].draw);
      graph_.links(at, links_);
      for (const Link& link : links_)
        if (!is_beyond(link.node, at)) feeding_[at] += link.siemens;
      for (const Link& link : links_) {
        if (is_beyond(link.node, at)) continue;
        reach_[link.node] += reach_[at] * link.siemens / feeding_[at];
        load_[link.node] = std::max(load_[link.node], load_[at] * link.siemens / feeding_[at]);
        most[link.node] = std::max(most[link.node], reach_[at]);
      }
    }
  }

  // What a node has lost is lost to every path through it.
  void pass_on(int32_t at, std::vector<double>& lost, bool outwards) {
    graph_.links(at, links_);
    for (const Link& link : links_)
      if (outwards ? is_beyond(link.node, at) : is_beyond(at, link.node))
        lost[link.node] = std::max(lost[link.node], lost[at] + nodes_[at].lost);
  }

  // The neighbour nearer to the root through which most of a node's current flows, or -1.
  int32_t main_feeder(int32_t at) {
    graph_.links(at, links_, kNearby);
    Link best = {-1, 0};
    for (const Link& link : links_)
      if (!is_beyond(link.node, at) && link.siemens > best.siemens) best = link;
    return best.node;
  }

  double loss_of_short(int32_t far, int32_t near) const {
    const Node &node = nodes_[far], &other = nodes_[near];
    const double siemens = graph_.between(far, near);
    if (node.role == kFixed && other.role == kFixed) return INFINITY;
    if (!moves_terminals_ && (node.role != kInner || other.role != kInner)) return INFINITY;
    if (std::min(node.farads(), other.farads()) / siemens > net_.limits.lag) return INFINITY;
    // One device alone may drop more here than any pattern shows. Its current passes the resistor if it lies
    // beyond, and otherwise as far as the far node has other ways to the root.
    const double detour = std::max(1 - siemens / feeding_[far], 0.0);
    const double from_near = load_[near] * reach_[near] * detour * siemens / std::max(feeding_[near], siemens);
    const double alone = std::max(load_[far] * reach_[far], from_near) / siemens;
    return std::max(difference(node, other) * std::max(reach_[far], reach_[near] * detour), alone);
  }

  void short_to(int32_t far, int32_t near, double loss) {
    nodes_[far].lost += loss;
    join_terminals(nodes_[near], nodes_[far]);
    lost_beyond_[near] = std::max(lost_beyond_[near], lost_beyond_[far]);
    reach_[near] = reach_[far] = std::max(reach_[near], reach_[far]);
    load_[near] = load_[far] = std::max(load_[near], load_[far]);
    feeding_[near] = feeding_[far] = feeding_[near] + std::max(feeding_[far] - graph_.between(far, near), 0.0);
    // The slot with more resistors stays, or a long rail would carry all of them along.
    if (graph_.degree(far) > graph_.degree(near)) {
      std::swap(nodes_[near], nodes_[far]);
      std::swap(far, near);
      lost_before_[near] = lost_before_[far];
      lost_beyond_[near] = lost_beyond_[far];
    }
    graph_.detach(far, links_);
    for (const Link& link : links_)
      if (link.node != near) graph_.add(near, link.node, link.siemens);
    net_.take_in(near, far);
  }

  void join_terminals(Node& one, const Node& other) {
    const bool are_parallel = one.fingers == other.fingers;
    one.draw = are_parallel && one.fingers >= 0 ? one.draw + other.draw : std::max(one.draw, other.draw);
    if (one.role == kInner) {
      one.fingers = other.fingers;
      one.team = other.team;
      one.lowest = other.lowest;
      one.highest = other.highest;
    } else if (other.role != kInner && are_parallel) {
      one.highest = std::max(one.highest, other.highest);
      net_.join_teams(one, other);
    } else if (other.role != kInner) {
      one.fingers = -1;
    }
    if (other.role == kFixed) one.name = other.name;
    one.role = std::max(one.role, other.role);
    one.is_root |= other.is_root;
  }

  RcNet& net_;
  ResistorGraph& graph_;
  std::vector<Node>& nodes_;
  std::vector<double>&reach_, &load_;
  const bool moves_terminals_;
  std::vector<int32_t> order_;
  std::vector<Link> links_;
  std::vector<double> feeding_;  // each node's conductance towards the root
  std::vector<double> lost_before_, lost_beyond_;
};

}  // namespace

void short_small_drops(RcNet& net, bool moves_terminals) { Shorter(net, moves_terminals).short_all(); }

// Elimination leaves many resistors that carry next to nothing beside the paths of two around them.
void cut_weak_resistors(RcNet& net) {
  std::vector<Link> links;
  for (int32_t at = 0; at < net.size(); ++at) {
    if (!net.is_alive(at) || net.graph.degree(at) > kMostNeighbours) continue;
    net.graph.links(at, links);
    std::sort(links.begin(), links.end(), [](const Link& a, const Link& b) { return a.siemens < b.siemens; });
    for (Link& weak : links) {
      double around = 0;
      for (const Link& link : links) {
        const double onwards = &link == &weak ? 0 : net.graph.between(link.node, weak.node);
        if (onwards * link.siemens > 0) around += in_series(link.siemens, onwards);
      }
      if (weak.siemens > around) continue;
      if (net.loss_of_cut(at, weak.node, weak.siemens, around) > kCrumb * net.limits.drop) continue;
      net.graph.add(at, weak.node, -weak.siemens);
      weak.siemens = 0;
    }
  }
}

}  // namespace ekmor
