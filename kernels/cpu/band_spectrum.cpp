// Reflectors make the band tridiagonal, and the QL iteration makes it diagonal. Both write down what they do, and B
// follows afterwards in stripes of columns that stay in the cache.
#include "band_spectrum.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "subnormals.h"
#include "threads.h"

namespace ekmor {
namespace {

// An eigenvalue takes two or three sweeps.
constexpr int kMostSweeps = 60;

class Stripes {
 public:
  explicit Stripes(const BandProblem& problem)
      : problem_(problem),
        count_((problem.columns + kStripeColumns - 1) / kStripeColumns),
        memory_(count_ * problem.size * kStripeColumns + 8),
        data_(cache_aligned(memory_.data())) {
    for_each_entry([](double& given, double& own) { own = given; });
  }

  void write_back() {
    for_each_entry([](double& given, double& own) { given = own; });
  }

  template <class Work>
  void apply(Work work) {
    run_tasks(count_, problem_.threads, [&] {
      return [&](int64_t stripe) {
        [[maybe_unused]] WithoutSubnormals flushing;
        work(data_ + stripe * problem_.size * kStripeColumns);
      };
    });
  }

 private:
  template <class Visit>
  void for_each_entry(Visit visit) {
    for (int64_t r = 0; r < problem_.size; ++r)
      for (int64_t c = 0; c < problem_.columns; ++c)
        visit(problem_.B[r * problem_.columns + c],
              data_[(c / kStripeColumns * problem_.size + r) * kStripeColumns + c % kStripeColumns]);
  }

  const BandProblem& problem_;
  const int64_t count_;
  std::vector<double> memory_;
  double* const data_;
};

void make_tridiagonal(const LaneKernels& kernels, const BandProblem& problem, Stripes& B, double* diagonal,
                      double* beside) {
  const int64_t size = problem.size, width = problem.width, height = 2 * width;
  std::vector<double> band(size * height), scratch(2 * width);
  for (int64_t c = 0; c < size; ++c)
    std::copy_n(problem.matrix + c * (size + 1), std::min(width + 1, size - c), &band[c * height]);
  double* reflectors = problem.matrix;
  for (int64_t sweep = 0; sweep < size - 2; reflectors += size - ++sweep)
    kernels.chase_bulge(band.data(), size, width, sweep, reflectors, scratch.data());
  B.apply([&](double* stripe) {
    const double* next = problem.matrix;
    for (int64_t first = 1; first < size - 1; next += size - first++)
      kernels.reflect(next, size - first, width, stripe + first * kStripeColumns);
  });
  for (int64_t c = 0; c < size; ++c) diagonal[c] = band[c * height], beside[c] = band[c * height + 1];
}

// One implicit QL step on rows [first, last], with Wilkinson's shift. It writes a cosine and a sine for each rotation.
void ql_step(double* diagonal, double* beside, int64_t first, int64_t last, double* rotations) {
  const double half_gap = (diagonal[first + 1] - diagonal[first]) / (2 * beside[first]);
  const double shift = diagonal[first] - beside[first] / (half_gap + std::copysign(std::hypot(half_gap, 1), half_gap));
  double kept = diagonal[last] - shift, cosine = 1, sine = 1, moved = 0;
  for (int64_t r = last - 1; r >= first; --r) {
    const double bulge = sine * beside[r], coupling = cosine * beside[r];
    const double length = beside[r + 1] = std::sqrt(bulge * bulge + kept * kept);
    *rotations++ = cosine = length ? kept / length : 1;
    *rotations++ = sine = length ? bulge / length : 0;
    const double lower = diagonal[r + 1] - moved, turn = (diagonal[r] - lower) * sine + 2 * cosine * coupling;
    moved = sine * turn;
    diagonal[r + 1] = lower + moved;
    kept = cosine * turn - coupling;
  }
  diagonal[first] -= moved;
  beside[first] = kept;
  beside[last] = 0;
}

bool make_diagonal(const LaneKernels& kernels, const BandProblem& problem, Stripes& B, double* diagonal,
                   double* beside) {
  struct Step {
    int64_t first, count;
    const double* rotations;
  };
  const int64_t size = problem.size;
  std::vector<Step> steps;
  double* rotations = problem.matrix;
  const auto catch_up = [&] {
    B.apply([&](double* stripe) {
      for (const Step& step : steps) kernels.rotate(step.rotations, step.count, stripe + step.first * kStripeColumns);
    });
    steps.clear();
    rotations = problem.matrix;
  };
  // The reflectors have already rounded each entry by this much.
  double rounding = 0;
  for (int64_t r = 0; r < size; ++r) rounding = std::max(rounding, std::abs(diagonal[r]) + std::abs(beside[r]));
  rounding *= std::numeric_limits<double>::epsilon() / 2;
  for (int64_t first = 0, sweeps = 0; first < size - 1;) {
    int64_t last = first;
    while (last < size - 1 && !(std::abs(beside[last]) <= rounding)) ++last;
    if (last == first) {
      ++first, sweeps = 0;
      continue;
    }
    if (++sweeps > kMostSweeps) return false;
    if (rotations + 2 * size > problem.matrix + size * size) catch_up();
    ql_step(diagonal, beside, first, last, rotations);
    steps.push_back({first, last - first, rotations});
    rotations += 2 * (last - first);
  }
  catch_up();
  return true;
}

}  // namespace

bool band_spectrum(const LaneKernels& kernels, const BandProblem& problem, double* values) {
  Stripes B(problem);
  std::vector<double> beside(problem.size);
  make_tridiagonal(kernels, problem, B, values, beside.data());
  if (!make_diagonal(kernels, problem, B, values, beside.data())) return false;
  B.write_back();
  return true;
}

}  // namespace ekmor
