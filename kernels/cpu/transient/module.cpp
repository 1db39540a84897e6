// Python bindings of the stepper.
#include <nanobind/stl/array.h>

#include <cstring>

#include "../bindings.h"
#include "../subnormals.h"
#include "stepper.h"

using namespace ekmor;

namespace {

// The contents of an array that holds T's.
template <class T>
std::vector<T> copied(nb::handle array) {
  const auto raw = nb::cast<nb::bytes>(array.attr("tobytes")());
  std::vector<T> values(raw.size() / sizeof(T));
  std::memcpy(static_cast<void*>(values.data()), raw.data(), values.size() * sizeof(T));
  return values;
}

template <class T>
Columns<T> columns_of(nb::handle matrix) {
  auto indices = [&](const char* name) { return copied<int32_t>(matrix.attr(name).attr("astype")("int32")); };
  return {indices("indptr"), indices("indices"), copied<T>(matrix.attr("data"))};
}

}  // namespace

void define_stepper(nb::module_& m) {
  using Pair = std::array<double, 2>;
  using nb::handle;
  nb::class_<Stepper>(m, "Stepper")
      .def("__init__",
           [](Stepper* self, handle rule, handle pencil, handle E, handle L, handle forcing, handle levels,
              handle edges, handle terms, handle units, handle per_charge, handle kinds, double state_tol,
              double wave_tol, Pair output_tols, Pair output_floors, handle delays) {
             new (self) Stepper(copied<Radau>(rule).at(0),
                                {columns_of<Complex>(pencil), columns_of<double>(E), columns_of<double>(L),
                                 columns_of<double>(forcing)},
                                {columns_of<double>(levels), copied<double>(edges), copied<Term>(terms)},
                                {copied<double>(units), copied<double>(per_charge), copied<int32_t>(kinds), state_tol,
                                 wave_tol, output_tols, output_floors},
                                copied<double>(delays));
           })
      .def("add_charges", [](Stepper& self, Flat<const double> charges) { self.add_charges(charges.data()); })
      .def("advance",
           [](Stepper& self, double until, size_t most) {
             std::vector<double> times, coefficients;
             {
               nb::gil_scoped_release released;
               const WithoutSubnormals flushed;
               self.advance(until, most, times, coefficients);
             }
             return nb::make_tuple(as_array(times), as_array(coefficients));
           })
      .def_prop_ro("reached", &Stepper::reached)
      .def_ro("largest_states", &Stepper::largest_states)
      .def_ro("errors", &Stepper::errors)
      .def_ro("drift", &Stepper::drift);
}
