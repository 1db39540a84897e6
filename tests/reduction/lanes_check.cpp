// Built for another processor and run under emulation: the lane kernels against plain loops.
#include <cmath>
#include <cstdio>
#include <vector>

#include "ldl.h"

int main() {
  constexpr int kSize = 50, kWidth = 16;
  const ekmor::LaneKernels& kernels = *ekmor::select_kernels("");
  // M = T T^T, where T is unit lower triangular with -0.3 on two bands.
  std::vector<int32_t> starts{0}, rows;
  for (int column = 0; column < kSize; ++column) {
    for (int row = column + 1; row < kSize && row <= column + 2; ++row) rows.push_back(row);
    starts.push_back(rows.size());
  }
  const std::vector<double> values(rows.size(), -0.3), ones(kSize, 1.0);
  const ekmor::Triangle triangle(kSize, starts.data(), rows.data(), values.data(), 1, ones.data(), ones.data());
  std::vector<double> x(kSize * kWidth), scratch(5 * kWidth), live(kWidth);
  for (size_t at = 0; at < x.size(); ++at) x[at] = std::sin(at * at + 1.0);
  std::vector<double> right = x;
  const auto entry = [](const std::vector<double>& v, int at) { return at >= 0 && at < int(v.size()) ? v[at] : 0.0; };
  for (int step : {kWidth, -kWidth}) {
    const std::vector<double> in = right;
    for (int at = 0; at < int(in.size()); ++at) right[at] -= 0.3 * (entry(in, at + step) + entry(in, at + 2 * step));
  }
  std::vector<double> first = right;
  kernels.solve_real(triangle.view(), ones.data(), triangle.view(), right.data(), kWidth, 0, kWidth);
  double worst = 0;
  for (size_t at = 0; at < x.size(); ++at) worst += std::fabs(right[at] - x[at]);

  // A chain of unit resistors, grounded at its first node: a unit current into the last gives 1, 2, 3, ... volts.
  std::vector<int32_t> row_starts{0}, columns;
  std::vector<double> entries, pivots(kSize), volts(kSize * kWidth);
  for (int row = 0; row < kSize; row_starts.push_back(columns.size()), ++row)
    for (int column = row ? row - 1 : 0; column <= row + 1 && column < kSize; ++column)
      columns.push_back(column), entries.push_back(column != row ? -1 : row + 1 < kSize ? 2 : 1);
  const ekmor::SparseView chain{kSize, row_starts.data(), columns.data(), entries.data()};
  const std::vector<int32_t> no_entries(kSize + 1, 0);
  const ekmor::SparseView no_border{kSize, no_entries.data(), nullptr, nullptr};
  const ekmor::Analysis analysis(chain, no_border, 0);
  const ekmor::Factoring job{analysis, chain, no_border, 1, ones.data(), 0.01, 2, pivots.data(), nullptr};
  const auto factor = ekmor::factor_symmetric(kernels, job).value();
  volts.back() = 1;
  kernels.solve_real(factor.view(), pivots.data(), factor.view(), volts.data(), kWidth, 0, kWidth);
  for (int row = 1; row <= kSize; ++row) worst += std::fabs(volts[row * kWidth - 1] / row - 1);

  const double* basis[] = {first.data(), x.data()};
  kernels.orthonormalize(basis, 0, first.data(), kSize, kWidth, 1e-13, live.data(), scratch.data());
  live.assign(kWidth, 0.0);
  kernels.orthonormalize(basis, 1, x.data(), kSize, kWidth, 1e-13, live.data(), scratch.data());
  std::vector<double> gram(4 * kWidth);
  kernels.project(basis, 2, nullptr, 0, basis, 2, kSize, kWidth, false, gram.data(), nullptr);
  for (int at = 0; at < 4 * kWidth; ++at) worst += std::fabs(gram[at] - (at / kWidth % 3 == 0));
  std::printf("%s %g\n", kernels.name, worst);
}
