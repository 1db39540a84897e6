// Python bindings for a chip's nets: the SPEF reader, and the CPU's twins of the kernels in cuda/nets.cu.
// Their callers' arrays have been checked against their offsets.
#include <nanobind/stl/string.h>
#include <nanobind/stl/string_view.h>
#include <nanobind/stl/vector.h>

#include <cmath>
#include <cstring>
#include <type_traits>

#include "../nets/admittance.h"
#include "../nets/reduce.h"
#include "bindings.h"
#include "spef_listing.h"
#include "subnormals.h"
#include "threads.h"
#include "timing/kernels.h"

using namespace ekmor;
using nets::Offset;
using Alone = nets::OneThread<1>;

namespace {

// A thread takes so many nets at a time, which makes taking them cost nothing.
constexpr int64_t kNetsATask = 64;

template <class T>
using Passed = std::conditional_t<std::is_pointer_v<T>, Flat<std::remove_pointer_t<T>>, T>;

template <class T>
T unwrapped(const Passed<T>& given) {
  if constexpr (std::is_pointer_v<T>) return given.data();
  else return given;
}

#if defined(__x86_64__)
template <auto Function, class... Arguments>
__attribute__((target("avx2,fma"), flatten)) void with_wide_vectors(Arguments... arguments) {
  Function(arguments...);
}
#endif

template <auto Function, class... Arguments>
void on_this_processor([[maybe_unused]] bool is_wide, Arguments... arguments) {
#if defined(__x86_64__)
  if (is_wide) return with_wide_vectors<Function>(arguments...);
#endif
  Function(arguments...);
}

// A Python function that calls `Function` for each chosen net, with a workspace of `room` numbers for each thread.
template <auto Function, class... Arguments>
auto for_each_net(void (*)(Offset, nets::Vector<Alone>, Arguments...)) {
  return [](const char* isa, Flat<const Offset> chosen, Offset room, int threads, Passed<Arguments>... given) {
    const bool is_wide = std::strcmp(isa, "baseline");
    nb::gil_scoped_release released;
    const int64_t count = chosen.size();
    run_tasks((count + kNetsATask - 1) / kNetsATask, threads, [&] {
      return [&, workspace = std::vector<double>(room)](int64_t task) mutable {
        [[maybe_unused]] WithoutSubnormals flushing;
        for (int64_t at = task * kNetsATask; at < std::min(count, (task + 1) * kNetsATask); ++at)
          on_this_processor<Function>(is_wide, chosen.data()[at], nets::Vector<Alone>{workspace.data()},
                                      unwrapped<Arguments>(given)...);
      };
    });
  };
}

template <auto Function>
void define_kernel(nb::module_& m, const char* name) {
  m.def(name, for_each_net<Function>(Function));
}

void* room_of_this_thread(size_t bytes) {
  struct alignas(64) CacheLine {
    char bytes[64];
  };
  thread_local std::vector<CacheLine> room;
  if (room.size() * sizeof(CacheLine) < bytes) room.resize(bytes / sizeof(CacheLine) + 1);
  return room.data();
}

// The arguments after the threads are the fields of DrivenModels. Its lanes find the room that they need.
template <class... Fields>
void time_nets(const char* isa, Flat<const Offset> chosen, Offset, int threads, Passed<Fields>... given) {
  const nets::DrivenModels all = {unwrapped<Fields>(given)...};
  const auto time_models = timing::kernels_for(isa).time_models;
  const int64_t count = chosen.size();
  nb::gil_scoped_release released;
  run_tasks((count + kNetsATask - 1) / kNetsATask, threads, [&] {
    return [&](int64_t task) {
      [[maybe_unused]] WithoutSubnormals flushing;
      const int64_t first = task * kNetsATask;
      time_models(chosen.data() + first, std::min(kNetsATask, count - first), all, room_of_this_thread);
    };
  });
}

void make_header(SpefHeader* self, const std::vector<uint64_t>& indices, std::string_view names,
                 const std::vector<std::string>& grounds, std::string_view delimiter, double farads, double ohms,
                 int corner) {
  new (self) SpefHeader{{}, {grounds.begin(), grounds.end()}, delimiter.at(0), farads, ohms, corner};
  self->names.reserve(indices.size());
  for (uint64_t index : indices) {
    const std::string_view name = names.substr(0, names.find('\n'));
    self->names[index] = name;
    names.remove_prefix(std::min(name.size() + 1, names.size()));
  }
}

nb::dict scan(const SpefHeader& header, nb::bytes text, int64_t first_line) {
  SpefNets found;
  {
    const std::string_view view(text.c_str(), text.size());
    nb::gil_scoped_release released;
    found = scan_spef(view, header, first_line);
  }
  nb::dict fields;
#define FIELD(name) fields[#name] = as_array(found.name)
  FIELD(node_offsets), FIELD(pin_offsets), FIELD(resistor_offsets), FIELD(capacitor_offsets), FIELD(resistor_nodes);
  FIELD(capacitor_nodes), FIELD(resistances), FIELD(capacitances), FIELD(drivers), FIELD(remarks), FIELD(totals);
  FIELD(starts), FIELD(lines);
  fields["names"] = nb::bytes(found.names.data(), found.names.size());
  fields["pin_names"] = nb::bytes(found.pin_names.data(), found.pin_names.size());
  return fields;
}

nb::dict list(const SpefHeader& header, nb::bytes text, int64_t first_line, SpefNodes& nodes) {
  SpefListing found;
  {
    const std::string_view view(text.c_str(), text.size());
    nb::gil_scoped_release released;
    found = list_spef(view, header, first_line, nodes);
  }
  nb::dict fields;
  FIELD(starts), FIELD(lines), FIELD(handed_back);
  fields["entries"] = nb::bytes(found.entries.data(), found.entries.size() * sizeof(SpefEntry));
  fields["names"] = nb::bytes(found.names.data(), found.names.size());
  fields["has_corners"] = found.has_corners, fields["reaches_out"] = found.reaches_out;
  return fields;
}

SpefSection section_of(const Flat<const uint8_t>& entries, const Flat<const double>& values) {
  return {reinterpret_cast<const SpefEntry*>(entries.data()), values.data(), values.shape(0), values.shape(1)};
}

nb::bytes rewrite(const SpefHeader& header, nb::bytes text, const SpefNodes& nodes, Flat<const uint8_t> stays,
                  Flat<const uint8_t> capacitors, Flat<const double> farads, Flat<const uint8_t> resistors,
                  Flat<const double> ohms) {
  std::string written;
  {
    const std::string_view view(text.c_str(), text.size());
    nb::gil_scoped_release released;
    written = rewrite_spef(view, header, nodes, stays.data(), section_of(capacitors, farads), section_of(resistors, ohms));
  }
  return nb::bytes(written.data(), written.size());
}

}  // namespace

void define_nets(nb::module_& m) {
  nb::class_<SpefHeader>(m, "SpefScanner").def("__init__", make_header).def("scan", scan).def("list", list).def("rewrite", rewrite);
  nb::class_<SpefNodes>(m, "SpefNodes")
      .def(nb::init<>())
      .def("add", &SpefNodes::add)
      .def("find", &SpefNodes::find)
      .def("name", &SpefNodes::name)
      .def("__len__", &SpefNodes::size);
  define_kernel<nets::reduce_net<Alone>>(m, "reduce_nets");
  define_kernel<nets::pack_net<Alone>>(m, "pack_nets");
  define_kernel<nets::respond_net<Alone>>(m, "respond_nets");
  using Offsets = const Offset*;
  using Values = const double*;
  m.def("time_nets", time_nets<Offsets, Offsets, Offsets, Offsets, Values, Values, Values, Values, Offsets, const int*,
                               const int*, Values, Values, Values, double, double, double*, double*>);
}
