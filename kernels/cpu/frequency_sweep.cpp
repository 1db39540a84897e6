#include "frequency_sweep.h"

#include <algorithm>

#include "ldl.h"
#include "subnormals.h"
#include "threads.h"

namespace ekmor {
namespace {

using Complex = std::complex<double>;

// Those of passes_probe in lu.py.
constexpr double kMostResidual = 1e-11, kMostGrowth = 1e8;

double* as_doubles(std::vector<Complex>& numbers) { return reinterpret_cast<double*>(numbers.data()); }

// One thread's work.
class Solver {
 public:
  Solver(const LaneKernels& kernels, const SweptSystem& system)
      : kernels_(kernels),
        system_(system),
        size_(system.analysis.size),
        no_border_(size_ + 1, 0),
        scale_(size_),
        entries_(system.pencil.starts[size_]),
        inverse_pivots_(size_),
        x_(size_) {}

  bool solve(Complex s, Complex* response) {
    const SparseView& pencil = system_.pencil;
    for (size_t e = 0; e < entries_.size(); ++e) entries_[e] = s * pencil.values[2 * e + 1] - pencil.values[2 * e];
    const SparseView matrix = {size_, pencil.starts, pencil.columns, as_doubles(entries_)};
    const SparseView border = {size_, no_border_.data(), nullptr, nullptr};
    if (!equilibrate(matrix, 2, scale_.data())) return false;
    const auto lower = factor_symmetric(kernels_, {system_.analysis, matrix, border, 2, scale_.data(),
                                                   system_.threshold, 1, as_doubles(inverse_pivots_), nullptr});
    if (!lower || !passes_probe(*lower)) return false;
    for (int64_t input = 0; input < system_.inputs.rows; ++input) write_column(*lower, input, response);
    return true;
  }

 private:
  bool passes_probe(const Triangle& lower) {
    for (int64_t row = 0; row < size_; ++row) x_[row] = system_.probe[row] / scale_[row];
    solve_one(lower, as_doubles(inverse_pivots_), as_doubles(x_));
    double residual = 0, growth = 0;
    for (int64_t row = 0; row < size_; ++row) {
      Complex sum = 0;
      for (int32_t e = system_.pencil.starts[row]; e < system_.pencil.starts[row + 1]; ++e)
        sum += entries_[e] * x_[system_.pencil.columns[e]];
      const double miss = std::norm(scale_[row] * sum - system_.probe[row]);
      if (!std::isfinite(miss)) return false;
      residual = std::max(residual, miss);
      growth = std::max(growth, std::norm(x_[row] / scale_[row]));
    }
    return std::sqrt(growth) <= kMostGrowth && std::sqrt(residual) <= kMostResidual * (1 + std::sqrt(growth));
  }

  void write_column(const Triangle& lower, int64_t input, Complex* response) {
    const SparseView &B = system_.inputs, &L = system_.outputs;
    std::fill(x_.begin(), x_.end(), 0.0);
    for (int32_t e = B.starts[input]; e < B.starts[input + 1]; ++e) x_[B.columns[e]] = B.values[e];
    solve_one(lower, as_doubles(inverse_pivots_), as_doubles(x_));
    for (int64_t output = 0; output < L.rows; ++output) {
      Complex sum = 0;
      for (int32_t e = L.starts[output]; e < L.starts[output + 1]; ++e) sum += L.values[e] * x_[L.columns[e]];
      response[output * B.rows + input] = sum;
    }
  }

  const LaneKernels& kernels_;
  const SweptSystem& system_;
  const int64_t size_;
  std::vector<int32_t> no_border_;
  std::vector<double> scale_;
  std::vector<Complex> entries_, inverse_pivots_, x_;
};

}  // namespace

void sweep_frequencies(const LaneKernels& kernels, const SweptSystem& system, const Complex* s, int64_t count,
                       int threads, Complex* responses, bool* is_sure) {
  run_tasks(count, threads, [&] {
    return [&, solver = Solver(kernels, system)](int64_t at) mutable {
      [[maybe_unused]] WithoutSubnormals flushing;
      is_sure[at] = solver.solve(s[at], responses + at * system.outputs.rows * system.inputs.rows);
    };
  });
}

}  // namespace ekmor
