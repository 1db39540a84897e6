// Python bindings. Shapes are checked here, and the interpreter lock is released around the work.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/complex.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string_view.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <stdexcept>

#include "band_spectrum.h"
#include "bindings.h"
#include "dense.h"
#include "frequency_sweep.h"
#include "graph.h"
#include "ldl.h"
#include "minimum_fill.h"
#include "shrink/shrink.h"
#include "subnormals.h"
#include "threads.h"

using namespace ekmor;

namespace {

template <class T, int N>
using Array = nb::ndarray<T, nb::ndim<N>, nb::c_contig, nb::device::cpu>;
using Panel = Array<double, 2>;
using Values = Array<const double, 1>;
using Indices = Array<const int32_t, 1>;
using Dense = nb::ndarray<const double, nb::ndim<2>, nb::device::cpu>;
using Responses = nb::ndarray<const std::complex<double>, nb::ndim<3>, nb::device::cpu>;

void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

struct Working {
  nb::gil_scoped_release released;
  WithoutSubnormals flushing;
};

struct Sparse {
  Indices starts, columns;
  Values values;
  size_t column_count;
  SparseView view() const { return {int64_t(starts.size()) - 1, starts.data(), columns.data(), values.data()}; }
};

std::vector<const double*> pointers(const std::vector<Panel>& panels, size_t rows, size_t width) {
  require(width % 8 == 0, "a panel's width must be a multiple of 8");
  std::vector<const double*> found;
  for (const Panel& panel : panels) {
    require(panel.shape(0) == rows && panel.shape(1) == width, "panel shapes differ");
    found.push_back(panel.data());
  }
  return found;
}

void solve(const LaneKernels& kernels, const Triangle& lower, Values pivots, const Triangle& upper, Panel x,
           int64_t begin, int64_t end) {
  const int64_t step = 8 * lower.scalar(), width = x.shape(1);
  require(int64_t(x.shape(0)) == lower.size() && upper.size() == lower.size() && upper.scalar() == lower.scalar() &&
              int64_t(pivots.size()) == lower.size() * lower.scalar(), "the factor and the panel differ in size");
  require(begin >= 0 && begin < end && end <= width && begin % step == 0 && end % step == 0, "bad lane range");
  Working working;
  (lower.scalar() == 1 ? kernels.solve_real : kernels.solve_complex)(lower.view(), pivots.data(), upper.view(),
                                                                     x.data(), width, begin, end);
}

std::optional<Triangle> factor(const LaneKernels& kernels, const Analysis& analysis, const Sparse& matrix,
                               const Sparse& border, int scalar, Values scale, double threshold, int threads,
                               Array<double, 1> inverse_pivots, Array<double, 1> transfer) {
  const size_t size = analysis.size, ports = analysis.border_size;
  require(matrix.view().rows == analysis.size && matrix.values.size() == matrix.columns.size() * scalar &&
              border.view().rows == analysis.size && border.column_count == ports && scale.size() == size &&
              inverse_pivots.size() == size * scalar && transfer.size() == ports * ports * scalar,
          "the factor's arrays differ in size");
  Working working;
  return factor_symmetric(kernels, {analysis, matrix.view(), border.view(), scalar, scale.data(), threshold, threads,
                                    inverse_pivots.data(), transfer.data()});
}

void sweep(const LaneKernels& kernels, const Analysis& analysis, const Sparse& pencil, const Sparse& inputs,
           const Sparse& outputs, Values probe, double threshold, Array<const std::complex<double>, 1> s, int threads,
           Array<std::complex<double>, 3> out, Array<bool, 1> is_sure) {
  const size_t size = analysis.size;
  require(!analysis.border_size && pencil.view().rows == analysis.size && probe.size() == size &&
              pencil.values.size() == 2 * pencil.columns.size() && inputs.column_count == size &&
              outputs.column_count == size, "the system's matrices differ in size");
  require(out.shape(0) == s.size() && is_sure.size() == s.size() && int64_t(out.shape(1)) == outputs.view().rows &&
              int64_t(out.shape(2)) == inputs.view().rows, "bad result shape");
  nb::gil_scoped_release released;
  sweep_frequencies(kernels, {analysis, pencil.view(), inputs.view(), outputs.view(), probe.data(), threshold},
                    s.data(), s.size(), threads, out.data(), is_sure.data());
}

void analyse(Analysis* self, const Sparse& matrix, const Sparse& border) {
  require(size_t(matrix.view().rows) == matrix.column_count && border.view().rows == matrix.view().rows,
          "the matrix and its border differ in size");
  nb::gil_scoped_release released;
  new (self) Analysis(matrix.view(), border.view(), border.column_count);
}

void solve_vector(const Triangle& lower, Values inverse_pivots, Array<double, 1> x) {
  require(int64_t(x.size()) == lower.size() * lower.scalar() && inverse_pivots.size() == x.size(),
          "the factor and the vector differ in size");
  Working working;
  solve_one(lower, inverse_pivots.data(), x.data());
}

bool find_scale(const Sparse& matrix, int scalar, Array<double, 1> scale) {
  require(scale.size() == matrix.column_count && size_t(matrix.view().rows) == scale.size() &&
              matrix.values.size() == matrix.columns.size() * scalar, "the matrix and its scale differ in size");
  Working working;
  return equilibrate(matrix.view(), scalar, scale.data());
}

void multiply(const LaneKernels& kernels, const Sparse& matrix, Panel x, Panel y, bool add) {
  pointers({x}, matrix.column_count, x.shape(1));
  pointers({y}, matrix.view().rows, x.shape(1));
  Working working;
  kernels.multiply(matrix.view(), x.data(), y.data(), x.shape(1), add);
}

void orthonormalize(const LaneKernels& kernels, const std::vector<Panel>& basis, Panel x, double drop,
                    Array<double, 1> live) {
  const auto blocks = pointers(basis, x.shape(0), x.shape(1));
  require(live.size() == x.shape(1), "one flag a lane is needed");
  std::vector<double> scratch((2 * blocks.size() + 3) * x.shape(1));
  Working working;
  kernels.orthonormalize(blocks.data(), blocks.size(), x.data(), x.shape(0), x.shape(1), drop, live.data(),
                         scratch.data());
}

std::vector<SparseView> square_views(const std::vector<const Sparse*>& matrices, size_t rows) {
  std::vector<SparseView> views;
  for (const Sparse* matrix : matrices) {
    require(matrix && matrix->column_count == rows && matrix->view().rows == int64_t(rows), "bad matrix shape");
    views.push_back(matrix->view());
  }
  return views;
}

void project(const LaneKernels& kernels, const std::vector<Panel>& left, const std::vector<const Sparse*>& matrices,
             const std::vector<Panel>& right, bool lower, Array<double, 4> out) {
  require(!left.empty() && out.shape(0) == std::max<size_t>(matrices.size(), 1) && out.shape(1) == left.size() &&
              out.shape(2) == right.size(), "bad result shape");
  const size_t rows = left[0].shape(0), width = out.shape(3);
  const auto views = square_views(matrices, rows);
  const auto lefts = pointers(left, rows, width), rights = pointers(right, rows, width);
  std::vector<double> scratch(kPanels * kTileRows * width + 8);
  Working working;
  kernels.project(lefts.data(), lefts.size(), views.data(), views.size(), rights.data(), rights.size(), rows, width,
                  lower, out.data(), cache_aligned(scratch.data()));
}

// The rows in so many slices, each a task: work(slice, begin, end).
template <class Work>
void by_slices(int64_t rows, int64_t slices, int threads, Work work) {
  nb::gil_scoped_release released;
  run_tasks(slices, threads, [&] {
    return [&](int64_t slice) {
      [[maybe_unused]] WithoutSubnormals flushing;
      work(slice, rows * slice / slices, rows * (slice + 1) / slices);
    };
  });
}

// Each slice of the rows has its own sums in `out`, so that the rounding does not depend on the threads.
void cross(const LaneKernels& kernels, const std::vector<Panel>& left, const std::vector<const Sparse*>& matrices,
           Panel right, int threads, Array<double, 4> out) {
  const size_t rows = right.shape(0), width = right.shape(1);
  require(out.shape(1) == std::max<size_t>(matrices.size(), 1) && out.shape(2) == left.size() * width &&
              out.shape(3) == width, "bad result shape");
  const auto views = square_views(matrices, rows);
  const auto lefts = pointers(left, rows, width);
  by_slices(rows, out.shape(0), threads, [&](int64_t slice, int64_t begin, int64_t end) {
    std::vector<double> scratch(views.size() * kTileRows * width + 8);
    kernels.cross(lefts.data(), lefts.size(), views.data(), views.size(), right.data(), begin, end, width,
                  out.data() + slice * out.stride(0), cache_aligned(scratch.data()));
  });
}

void combine(const LaneKernels& kernels, const std::vector<Panel>& panels, Panel weights, Panel x, bool add,
             int threads) {
  const size_t rows = x.shape(0), width = x.shape(1);
  require(weights.shape(0) == panels.size() * width && weights.shape(1) == width, "bad shape of the weights");
  const auto sources = pointers(panels, rows, width);
  by_slices(rows, threads, threads, [&](int64_t, int64_t begin, int64_t end) {
    kernels.combine(sources.data(), sources.size(), weights.data(), begin, end, width, x.data(), add);
  });
}

bool spectrum(const LaneKernels& kernels, Panel matrix, int width, Panel B, Array<double, 1> values, int threads) {
  const size_t size = values.size();
  require(matrix.shape(0) == size && matrix.shape(1) == size && B.shape(0) == size && width > 0 &&
              size > 2 * size_t(width), "the band's arrays differ in size");
  Working working;
  return band_spectrum(kernels, {matrix.data(), int64_t(size), width, B.data(), int64_t(B.shape(1)), threads},
                       values.data());
}

DenseView view(const Dense& matrix, size_t rows, size_t columns) {
  require(matrix.shape(0) == rows && matrix.shape(1) == columns, "the system's matrices differ in size");
  return {matrix.data(), int64_t(rows), int64_t(columns), matrix.stride(0), matrix.stride(1)};
}

bool responses(Dense E, Dense A, Dense B, Dense L, Dense D, Array<const std::complex<double>, 1> s,
               Array<std::complex<double>, 3> out) {
  const size_t n = A.shape(0), p = out.shape(1), m = out.shape(2);
  const DenseSystem system = {view(E, n, n), view(A, n, n), view(B, n, m), view(L, p, n), view(D, p, m)};
  require(out.shape(0) == s.size(), "one response a frequency is needed");
  // Taking the interpreter lock back from another thread costs more than a little work does.
  std::optional<nb::gil_scoped_release> released;
  if (s.size() * n * n * (n + m) > 500'000) released.emplace();
  return dense_responses(system, s.data(), s.size(), out.data());
}

void column_errors(Responses found, Responses exact, Array<double, 2> out) {
  for (const Responses* each : {&found, &exact})
    require(each->shape(0) == out.shape(0) && each->shape(1) == exact.shape(1) && each->shape(2) == out.shape(1),
            "the responses differ in size");
  for (size_t k = 0; k < out.shape(0); ++k)
    for (size_t input = 0; input < out.shape(1); ++input)
      out(k, input) = relative_error({&found(k, 0, input), found.stride(1)}, {&exact(k, 0, input), exact.stride(1)},
                                     exact.shape(1));
}

int64_t extend(Array<double, 2> basis, size_t used, double drop) {
  require(used <= basis.shape(0), "the basis has fewer vectors");
  return extend_basis(basis.data(), used, basis.shape(0), basis.shape(1), drop);
}

void components(Indices first, Indices second, Array<int32_t, 1> labels) {
  require(first.size() == second.size(), "each edge needs two ends");
  nb::gil_scoped_release released;
  require(label_components(first.data(), second.data(), first.size(), labels.data(), labels.size()), "no such vertex");
}

double minimum_fill(Indices starts, Indices neighbours, Array<int32_t, 1> order) {
  require(starts.size() == order.size() + 1 && size_t(starts(order.size())) <= neighbours.size(),
          "the graph's arrays differ in size");
  nb::gil_scoped_release released;
  return minimum_fill_order(order.size(), starts.data(), neighbours.data(), order.data());
}

// Records cross as bytes, which Python views with a dtype of the same layout.
template <class Record>
Record* as_records(Array<uint8_t, 1> bytes, int64_t count) {
  require(bytes.size() == count * sizeof(Record), "an array of records has the wrong size");
  return reinterpret_cast<Record*>(bytes.data());
}

nb::tuple shrink(Array<uint8_t, 1> nodes, Array<uint8_t, 1> resistors, Array<uint8_t, 1> couplings,
                 Array<uint8_t, 1> limits, Indices chosen, int threads, Array<uint8_t, 1> fates) {
  const int64_t count = int64_t(limits.size() / sizeof(NetLimits)) - 1;
  require(count >= 0, "the limits need an entry for the end");
  const NetLimits* all = as_records<NetLimits>(limits, count + 1);
  const Nets nets = {as_records<NetNode>(nodes, all[count].first_node),
                     as_records<Resistor>(resistors, all[count].first_resistor),
                     as_records<CouplingEnd>(couplings, all[count].first_coupling), all};
  NodeFate* results = as_records<NodeFate>(fates, all[count].first_node);
  for (size_t at = 0; at < chosen.size(); ++at) require(chosen(at) >= 0 && chosen(at) < count, "no such net");
  ShrunkNets shrunk;
  {
    nb::gil_scoped_release released;
    shrunk = shrink_nets(nets, chosen.data(), chosen.size(), threads, results);
  }
  return nb::make_tuple(as_array_of<uint8_t>(shrunk.resistors), as_array_of<uint8_t>(shrunk.couplings));
}

}  // namespace

void define_netlist(nb::module_& m);
void define_nets(nb::module_& m);
void define_stepper(nb::module_& m);
void define_trees(nb::module_& m);
void define_networks(nb::module_& m);

NB_MODULE(_native, m) {
  using namespace nb::literals;
  nb::set_leak_warnings(false);
  nb::class_<Sparse>(m, "Sparse").def(nb::init<Indices, Indices, Values, size_t>());
  nb::class_<Triangle>(m, "Triangle")
      .def_ro("is_plain", &Triangle::is_plain)
      .def("__init__", [](Triangle* self, Indices starts, Indices rows, Values values, int scalar, Values row_scale,
                          Values column_scale) {
        const size_t size = starts.size() - 1;
        require(row_scale.size() == size && column_scale.size() == size * scalar &&
                    values.size() >= size_t(starts(size)) * scalar, "the triangle's arrays differ in size");
        nb::gil_scoped_release released;
        new (self) Triangle(size, starts.data(), rows.data(), values.data(), scalar, row_scale.data(),
                            column_scale.data());
      });
  nb::class_<Analysis>(m, "Analysis")
      .def("__init__", analyse)
      .def_ro("operations", &Analysis::operations)
      .def_prop_ro("entries", [](const Analysis& analysis) { return analysis.pattern->value_count; });
  m.def("free_spare_values", free_spare_values);
  m.def("solve_one", solve_vector, "lower"_a, "inverse_pivots"_a, "x"_a.noconvert());
  m.def("equilibrate", find_scale, "matrix"_a, "scalar"_a, "scale"_a.noconvert());
  nb::class_<LaneKernels>(m, "LaneKernels")
      .def_ro("name", &LaneKernels::name)
      .def("solve", solve, "lower"_a, "pivots"_a, "upper"_a, "x"_a.noconvert(), "begin"_a, "end"_a)
      .def("factor", factor, "analysis"_a, "matrix"_a, "border"_a, "scalar"_a, "scale"_a, "threshold"_a, "threads"_a,
           "inverse_pivots"_a.noconvert(), "transfer"_a.noconvert())
      .def("sweep", sweep, "analysis"_a, "pencil"_a, "inputs"_a, "outputs"_a, "probe"_a, "threshold"_a, "s"_a,
           "threads"_a, "out"_a.noconvert(), "is_sure"_a.noconvert())
      .def("multiply", multiply, "matrix"_a, "x"_a, "y"_a.noconvert(), "add"_a)
      .def("orthonormalize", orthonormalize, "basis"_a, "x"_a.noconvert(), "drop"_a, "live"_a.noconvert())
      .def("cross", cross, "left"_a, "matrices"_a, "right"_a, "threads"_a, "out"_a.noconvert())
      .def("combine", combine, "panels"_a, "weights"_a, "x"_a.noconvert(), "add"_a, "threads"_a)
      .def("project", project, "left"_a, "matrices"_a, "right"_a, "lower"_a, "out"_a.noconvert());
  m.def("band_spectrum", spectrum, "kernels"_a, "matrix"_a.noconvert(), "width"_a, "B"_a.noconvert(),
        "values"_a.noconvert(), "threads"_a);
  m.def("select_kernels", select_kernels, nb::rv_policy::reference);
  define_netlist(m);
  define_nets(m);
  define_stepper(m);
  define_trees(m);
  define_networks(m);
  m.def("shrink", shrink, "nodes"_a, "resistors"_a, "couplings"_a, "limits"_a, "chosen"_a, "threads"_a,
        "fates"_a.noconvert());
  m.def("responses", responses, "E"_a, "A"_a, "B"_a, "L"_a, "D"_a, "s"_a, "out"_a.noconvert());
  m.def("column_errors", column_errors, "found"_a, "exact"_a, "out"_a.noconvert());
  m.def("extend_basis", extend, "basis"_a.noconvert(), "used"_a, "drop"_a);
  m.def("minimum_fill", minimum_fill, "starts"_a, "neighbours"_a, "order"_a.noconvert());
  m.def("components", components, "first"_a, "second"_a, "labels"_a.noconvert());
}
