#include "rc_net.h"

#include <numeric>

namespace ekmor {

double difference(const Node& a, const Node& b) {
  double most = 0;
  for (int pattern = 0; pattern < kPatterns; ++pattern)
    most = std::max(most, std::abs(a.drop[pattern] - b.drop[pattern]));
  return most;
}

int32_t followed(std::vector<int32_t>& next, int32_t at) {
  while (next[at] != at) at = next[at] = next[next[at]];
  return at;
}

void RcNet::load(const Nets& nets, int32_t net) {
  limits = nets.limits[net];
  const NetLimits& next = nets.limits[net + 1];
  const int32_t first = limits.first_node, count = next.first_node - first;
  nodes.clear();
  for (int32_t at = 0; at < count; ++at) {
    const NetNode& given = nets.nodes[first + at];
    nodes.push_back({given, at, first + at == limits.root, at, given.drop[0], given.drop[0]});
  }
  home.resize(count);
  std::iota(home.begin(), home.end(), 0);
  team = home;
  graph.reset(count, next.first_resistor - limits.first_resistor);
  for (int64_t at = limits.first_resistor; at < next.first_resistor; ++at)
    graph.add(nets.resistors[at].a - first, nets.resistors[at].b - first, nets.resistors[at].siemens);
  for (int64_t at = limits.first_coupling; at < next.first_coupling; ++at)
    nodes[nets.couplings[at].node - first].give({nets.couplings[at].end, nets.couplings[at].farads});
}

void RcNet::store(NodeFate* fates, ShrunkNets& out) {
  const int32_t first = limits.first_node;
  std::vector<Link> links;
  for (int32_t at = 0; at < size(); ++at) {
    const Node& node = nodes[followed(home, at)];
    fates[first + at] = {node.name == at ? node.ground : 0.0, first + node.name, first + followed(team, at)};
    if (!is_alive(at)) continue;
    graph.links(at, links);
    for (const Link& link : links)
      if (link.node > at) out.resistors.push_back({first + node.name, first + nodes[link.node].name, link.siemens});
    for (const Piece& piece : node.pieces) out.couplings.push_back({first + node.name, piece.end, piece.farads});
  }
}

void RcNet::take_in(int32_t at, int32_t gone) {
  Node &node = nodes[at], &other = nodes[gone];
  node.ground += other.ground;
  node.inner += other.inner;
  node.coupling += other.coupling;
  node.width += other.width;
  node.sensitivity = std::max(node.sensitivity, other.sensitivity);
  node.lag = std::max(node.lag, other.lag);
  node.lost = std::max(node.lost, other.lost);
  if (node.pieces.size() < other.pieces.size()) node.pieces.swap(other.pieces);
  node.pieces.insert(node.pieces.end(), other.pieces.begin(), other.pieces.end());
  other.pieces = {};
  home[gone] = at;
}

void RcNet::join_teams(const Node& one, const Node& other) {
  team[followed(team, other.team)] = followed(team, one.team);
}

double RcNet::loss_of_cut(int32_t a, int32_t b, double siemens, double around) const {
  const double drop = std::max(difference(nodes[a], nodes[b]), std::max(load_through[a], load_through[b]) / around);
  return drop * siemens / around * std::max(reach[a], reach[b]);
}

}  // namespace ekmor
