// The CPU's twins of the kernels in cuda/trees.cu. Their callers have checked the arrays' sizes.
#include <algorithm>
#include <atomic>

#include "../bindings.h"
#include "../subnormals.h"
#include "../threads.h"
#include "kernels.h"

using namespace ekmor;
using namespace timing;

namespace {

// A thread takes nets of about so many nodes at a time, which makes taking them cost nothing.
constexpr Offset kNodesATask = 2048, kNetsAhead = 3;
constexpr size_t kCacheLine = 64;

template <class Real>
Values<Real> values_of(nb::tuple arrays) {
  return {data_of<Real>(arrays[0]), data_of<Real>(arrays[1]), data_of<Real>(arrays[2]),
          data_of<Real>(arrays[3]), data_of<Real>(arrays[4]), data_of<Real>(arrays[5])};
}

// The caller's numbers may be in any order, so a later net's values are fetched while this one is worked on.
// It must be inlined: GCC takes a function that only prefetches for one without effect, and drops its calls.
template <class Real>
__attribute__((always_inline)) inline void prefetch(const Forest& forest, Offset net, Offset condition, const Values<Real>& v) {
  for (int at = forest.node_offsets[net]; at < forest.node_offsets[net + 1]; ++at)
    for (const Real* values : {v.ohms, v.farads})
      __builtin_prefetch(values + condition * forest.node_count + forest.nodes[at]);
  for (int at = forest.sink_offsets[net]; at < forest.sink_offsets[net + 1]; ++at)
    for (const Real* values : {v.delays, v.slews})
      __builtin_prefetch(values + condition * forest.sink_count + forest.sink_places[at]);
}

// Forward, or backward if there are gradients. Says whether all values were sound.
template <class Real>
bool time_trees(const char* isa, int threads, nb::tuple topology, nb::tuple counts, nb::handle weights, Real low,
                Real high, nb::tuple arrays, nb::tuple gradients) {
  const TimingKernels<Real>& kernels = kernels_for<Real>(isa);
  auto indices = [&](int at) { return data_of<int>(topology[at]); };
  auto count = [&](int at) { return nb::cast<Offset>(counts[at]); };
  const Forest forest = {indices(0), indices(1), indices(2), indices(3), indices(4),
                         indices(5), count(0),   count(1),   count(2),   count(3)};
  const bool is_backward = gradients.size();
  const Values<Real> values = values_of<Real>(arrays), by = is_backward ? values_of<Real>(gradients) : values;
  Real *table = data_of<Real>(weights), *kept = data_of<Real>(arrays[6]);
  nb::gil_scoped_release released;
  std::atomic<bool> are_sound{true};
  auto first_net = [&](Offset task) {
    return std::lower_bound(forest.node_offsets, forest.node_offsets + forest.net_count, task * kNodesATask) -
           forest.node_offsets;
  };
  run_tasks((forest.node_count / kNodesATask + 1) * forest.conditions, threads, [&] {
    return [&, work = std::vector<char>()](int64_t task) mutable {
      [[maybe_unused]] WithoutSubnormals flushing;
      const Offset condition = task % forest.conditions, end = first_net(task / forest.conditions + 1);
      for (Offset net = first_net(task / forest.conditions); net < end; ++net) {
        if (net + kNetsAhead < end) {
          prefetch(forest, net + kNetsAhead, condition, values);
          if (is_backward) prefetch(forest, net + kNetsAhead, condition, by);
        }
        const size_t bytes =
            (forest.node_offsets[net + 1] - forest.node_offsets[net]) * kernels.tree_bytes_a_node + kCacheLine;
        if (work.size() < bytes) work.resize(bytes);
        char* aligned = work.data() + -reinterpret_cast<uintptr_t>(work.data()) % kCacheLine;
        if (!kernels.time_tree(forest, net, condition, aligned, table, low, high, values, kept,
                               is_backward ? &by : nullptr))
          are_sound = false;
      }
    };
  });
  return are_sound;
}

}  // namespace

void define_trees(nb::module_& m) {
  m.def("time_trees_32", time_trees<float>);
  m.def("time_trees_64", time_trees<double>);
}
