#include "shrink.h"

#include "../threads.h"
#include "rc_net.h"

namespace ekmor {
namespace {

constexpr int kRounds = 3;

void average_and_eliminate(RcNet& net) {
  do average_fingers(net);
  while (eliminate_quick_nodes(net, false));
}

void shrink(RcNet& net) {
  if (net.limits.drop == 0) {
    eliminate_quick_nodes(net, false);
    return;
  }
  // Shorts come first: on a rail without a drop, the fingers all have one neighbour.
  eliminate_quick_nodes(net, true);
  short_small_drops(net, false);
  average_and_eliminate(net);
  for (int round = 0; round < kRounds; ++round) {
    short_small_drops(net, true);
    cut_weak_resistors(net);
    average_and_eliminate(net);
  }
}

}  // namespace

ShrunkNets shrink_nets(const Nets& nets, const int32_t* chosen, int64_t count, int threads, NodeFate* fates) {
  std::vector<ShrunkNets> each(count);
  run_tasks(count, threads, [&] {
    return [&, net = RcNet()](int64_t task) mutable {
      net.load(nets, chosen[task]);
      shrink(net);
      net.store(fates, each[task]);
    };
  });
  ShrunkNets all;
  for (const ShrunkNets& net : each) {
    all.resistors.insert(all.resistors.end(), net.resistors.begin(), net.resistors.end());
    all.couplings.insert(all.couplings.end(), net.couplings.begin(), net.couplings.end());
  }
  return all;
}

}  // namespace ekmor
