// Python bindings for the timing of RC networks. _nets/timing/networks.py has checked the arrays.
#include <nanobind/stl/array.h>

#include <cstring>
#include <memory>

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
  const Answers answers = {out(0), out(1), out(2), out(3), data_of<Offset>(found[4]), data_of<unsigned char>(found[5])};
  const TimingKernels<Real>& kernels = kernels_for<Real>(isa);
  const Real* table = data_of<Real>(weights);
  const Offset count = chosen.size();
  nb::gil_scoped_release released;
  run_tasks((count + kNetsATask - 1) / kNetsATask, threads, [&] {
    return [&, cluster = std::shared_ptr<void>(kernels.new_cluster(plan, drive, answers, table),
                                               kernels.delete_cluster)](Offset task) {
      [[maybe_unused]] WithoutSubnormals flushing;
      for (Offset at = task * kNetsATask; at < std::min(count, (task + 1) * kNetsATask); ++at)
        kernels.stages[stage](cluster.get(), chosen.data()[at]);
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
      .def("run_32", run_stage<float>)
      .def("run_64", run_stage<double>);
}
