// Python bindings for the timing of RC networks. _nets/timing/networks.py has checked the arrays.
#include <nanobind/stl/array.h>

#include <cstring>

#include "../bindings.h"
#include "../subnormals.h"
#include "../threads.h"
#include "elimination.h"

using namespace ekmor;
using namespace timing;

namespace timing {

extern const KernelsOfAnIsa baseline, avx2, avx512;

const KernelsOfAnIsa& kernels_for([[maybe_unused]] const char* isa) {
#if defined(__x86_64__)
  if (!std::strcmp(isa, "avx512")) return avx512;
  if (!std::strcmp(isa, "avx2")) return avx2;
#endif
  return baseline;
}

}  // namespace timing

namespace {

// A thread takes so many nets at a time.
constexpr Offset kNetsATask = 16;
// A thread's room starts at twice this, and doubles whenever a net needs more.
constexpr int kFirstMembers = 32, kFirstCells = 512, kCacheLine = 64;

Branches branches_of(nb::tuple arrays) {
  return {data_of<Offset>(arrays[0]), data_of<int>(arrays[1]), data_of<double>(arrays[2])};
}

// One stage for some nets. The tuples have the arrays of Drive and of Answers, in their order.
template <class Real>
void run_stage(const Elimination& networks, const char* isa, int threads, int stage, Flat<const Offset> chosen,
               nb::handle weights, std::array<double, 3> levels, double tol, nb::tuple given, nb::tuple found) {
  auto in = [&](int at) { return data_of<double>(given[at]); };
  auto out = [&](int at) { return data_of<double>(found[at]); };
  const Plan plan = networks.plan();
  const Drive drive = {data_of<int>(given[0]),
                       in(1),
                       in(2),
                       in(3),
                       in(4),
                       in(5),
                       {levels[0], levels[1], levels[2]},
                       tol,
                       in(6),
                       in(7),
                       in(8),
                       in(9)};
  const Answers answers = {out(0), out(1), out(2), out(3), data_of<Offset>(found[4]), data_of<int>(found[5]),
                           data_of<int>(found[6])};
  const TimingKernels<Real>& kernels = kernels_for<Real>(isa);
  const Real* table = data_of<Real>(weights);
  const Offset count = chosen.size();
  nb::gil_scoped_release released;
  run_tasks((count + kNetsATask - 1) / kNetsATask, threads, [&] {
    return [&, room = Room{nullptr, kFirstMembers, kFirstCells}, memory = std::vector<char>()](Offset task) mutable {
      [[maybe_unused]] WithoutSubnormals flushing;
      for (Offset at = task * kNetsATask; at < std::min(count, (task + 1) * kNetsATask); ++at)
        while (!room.bytes || !kernels.run_stage(stage, chosen.data()[at], plan, drive, answers, room, table)) {
          room.members *= 2, room.cells *= 2;
          memory.assign(kernels.room_bytes(room) + kCacheLine, 0);
          room.bytes = memory.data() + -reinterpret_cast<uintptr_t>(memory.data()) % kCacheLine;
        }
    };
  });
}

}  // namespace

void define_networks(nb::module_& m) {
  nb::class_<Elimination>(m, "Networks")
      .def("__init__",
           [](Elimination* self, Flat<const Offset> nodes, Flat<const Offset> pins, nb::tuple resistors,
              nb::tuple capacitors, Flat<const Offset> coupled, Flat<const double> farads) {
             new (self) Elimination(nodes.size() - 1, nodes.data(), pins.data(), branches_of(resistors),
                                    branches_of(capacitors), farads.size(), coupled.data(), farads.data());
           })
      .def("arrays",
           [](Elimination& networks) {
             nb::list copies;
             networks.each_array([&](auto values) {
               using Value = typename decltype(values)::value_type;
               copies.append(as_array_of<std::conditional_t<std::is_arithmetic_v<Value>, Value, int>>(values));
             });
             return copies;
           })
      .def("run_32", run_stage<float>)
      .def("run_64", run_stage<double>);
}
