// Python bindings of the SPICE scanner and of its tables of names. SpiceNames in _circuit/names.py is their plain twin.
#include <nanobind/stl/string_view.h>
#include <nanobind/stl/vector.h>

#include <stdexcept>

#include "bindings.h"
#include "netlist.h"

namespace ekmor {

struct PickledNames {
  static nb::tuple state(const NameTable& table) {
    return nb::make_tuple(bytes(table.text_), bytes(table.starts_), bytes(table.slots_), table.filled_slots_,
                          bytes(table.wraps_));
  }

  static void restore(NameTable& table, const nb::tuple& state) {
    new (&table) NameTable;
    fill(table.text_, state[0]);
    fill(table.starts_, state[1]);
    fill(table.slots_, state[2]);
    table.filled_slots_ = nb::cast<size_t>(state[3]);
    fill(table.wraps_, state[4]);
  }

  template <class Items>
  static nb::bytes bytes(const Items& items) {
    return nb::bytes(items.data(), items.size() * sizeof(items[0]));
  }

  template <class Items>
  static void fill(Items& items, nb::handle given) {
    const auto raw = nb::cast<nb::bytes>(given);
    const auto* first = static_cast<const typename Items::value_type*>(raw.data());
    items.assign(first, first + raw.size() / sizeof(*first));
  }
};

namespace {

std::string_view name_at(const NameTable& table, int32_t index) {
  if (index < 0 || index >= table.size()) throw std::invalid_argument("no such name");
  return table.name(index);
}

int32_t append_within(NameTable& table, const std::vector<std::string_view>& paths, const std::vector<int32_t>& own) {
  const int32_t first = table.size();
  std::string name;
  for (std::string_view path : paths)
    for (int32_t index : own) table.append(name.assign(path).append(".").append(name_at(table, index)));
  return first;
}

auto matching(const NameTable& table, std::string_view pattern) {
  std::vector<uint8_t> fits(table.size());
  for (int32_t index = 0; index < table.size(); ++index) fits[index] = fits_pattern(table.name(index), pattern);
  return as_array_of<bool>(fits);
}

auto found_in(const NameTable& table, const NameTable& other) {
  std::vector<int32_t> places(table.size());
  for (int32_t index = 0; index < table.size(); ++index) places[index] = other.find(table.name(index));
  return as_array(places);
}

nb::tuple scan(nb::bytes text, int32_t file, NameTable& nodes, NameTable& labels, std::string_view labelled,
               bool names_all) {
  std::vector<Element> elements;
  std::vector<OtherLine> others;
  {
    const std::string_view view(text.c_str(), text.size());
    nb::gil_scoped_release released;
    scan_netlist(view, file, nodes, labels, labelled, names_all, elements, others);
  }
  nb::list lines;
  for (const OtherLine& other : others) lines.append(nb::make_tuple(other.line, other.text));
  return nb::make_tuple(as_array_of<uint8_t>(elements), lines);
}

}  // namespace
}  // namespace ekmor

void define_netlist(nanobind::module_& m) {
  using namespace ekmor;
  nb::class_<NameTable>(m, "NameTable")
      .def(nb::init<>())
      .def("add", [](NameTable& table, std::string_view name) { return table.add(name); })
      .def("append", &NameTable::append)
      .def("append_within", append_within)
      .def("find", &NameTable::find)
      .def("name", name_at)
      .def("matching", matching)
      .def("found_in", found_in)
      .def("__len__", &NameTable::size)
      .def("__getstate__", PickledNames::state)
      .def("__setstate__", PickledNames::restore);
  m.def("scan", scan);
}
