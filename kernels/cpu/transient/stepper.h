// Steps E x' = A x + B u, y = L x + D u by Radau IIA. The method and the names are those of its plain twin,
// PlainStepper in _analysis/transient/stepping/plain_stepper.py. Only this one has delays: the last outputs return as
// the last inputs.
#pragma once
#include <map>

#include "sparse_lu.h"
#include "waves.h"

namespace ekmor {

constexpr int kSolves = 3;  // the real stage, and one of each complex pair

// Laid out as Radau.packed() is.
struct Radau {
  Quartic nodes, highest_degree;
  std::array<Quartic, kStages> to_bernstein;
  Complex rates[kSolves], mixes[kSolves][kStages], unmixes[kStages][kSolves];
};

// Laid out as TERM is.
struct Term {
  Complex size, rate;
  double start;
  int64_t column;
};

struct Sources {
  Columns<double> levels;  // for each input, the edges that are its corners, and its levels there
  std::vector<double> edges;
  std::vector<Term> terms;
};

struct Scales {
  std::vector<double> units, per_charge;  // volts or amperes, for each unknown and for its charge
  std::vector<int32_t> kinds;             // of the unknowns and then of the outputs: volts, amperes or waves
  double state_tol, wave_tol;
  std::array<double, 2> output_tols, output_floors;
};

struct Equations {
  Columns<Complex> pencil;  // E + iA
  Columns<double> E, L;
  Columns<double> forcing;  // B over D
};

class Stepper {
 public:
  Stepper(Radau rule, Equations equations, Sources sources, Scales scales, std::vector<double> delays)
      : rule_(rule),
        of_(std::move(equations)),
        sources_(std::move(sources)),
        scales_(std::move(scales)),
        waves_(std::move(delays)),
        size_(of_.E.count()),
        rows_(scales_.kinds.size()),
        printed_(rows_ - size_ - waves_.count()),
        charges_(size_),
        base_(rows_),
        slope_(rows_),
        last_(rows_ - size_),
        corner_(sources_.levels.starts),
        outputs_(rows_ - size_),
        arriving_(waves_.count()) {
    for (auto* stages : {right_, stages_})
      for (int k = 0; k < kSolves; ++k) stages[k].resize(rows_);
    longest_ = sources_.edges.back();
  }

  void add_charges(const double* added) {
    for (size_t row = 0; row < size_; ++row) charges_[row] += added[row];
  }

  // Appends each step's start, length and coefficients, until `until` is reached or `most` steps are made.
  void advance(double until, size_t most, std::vector<double>& times, std::vector<double>& coefficients) {
    for (; most && sources_.edges[edge_] < until; --most) {
      if (!since_edge_) begin_segment();
      const double t = sources_.edges[edge_] + since_edge_, step = accepted_step(t);
      times.insert(times.end(), {t, step});
      for (int j = 0; j < kStages; ++j)
        for (size_t row = 0; row < printed_; ++row) coefficients.push_back(outputs_[row][j]);
      if (waves_.count()) waves_.append(t, step, at_corner_, outputs_.data() + printed_);
      at_corner_ = ends_at_corner_;
      if (step >= remaining())
        ++edge_, since_edge_ = 0;
      else
        since_edge_ += step;
    }
  }

  double reached() const { return sources_.edges[edge_]; }
  std::array<double, 2> largest_states{};
  std::array<double, 2> errors{};  // the largest of a step, in volts and in amperes
  double drift = 0;                // what the steps' errors add up to, as a share of the swing

 private:
  using Factors = std::vector<SparseLU>;
  static constexpr size_t kKeptEntries = 1 << 23, kKeptFactors = 256;

  double remaining() const { return sources_.edges[edge_ + 1] - sources_.edges[edge_] - since_edge_; }

  // The straight inputs, counted from the last edge, so that no edge is too short for the time's digits.
  void begin_segment() {
    std::fill(base_.begin(), base_.end(), 0.0), std::fill(slope_.begin(), slope_.end(), 0.0);
    const auto& [levels, edges, terms] = sources_;
    for (int32_t column = 0; column < levels.count(); ++column) {
      int32_t& at = corner_[column];
      while (levels.rows[at + 1] <= edge_) ++at;
      const double from = edges[levels.rows[at]], to = edges[levels.rows[at + 1]];
      const double slope = (levels.values[at + 1] - levels.values[at]) / (to - from);
      const double level = levels.values[at] + slope * (edges[edge_] - from);
      if (level || slope)
        of_.forcing.each(column,
                         [&](int32_t row, double gain) { base_[row] += gain * level, slope_[row] += gain * slope; });
    }
    at_corner_ = true;
  }

  double accepted_step(double t) {
    const double shortest = std::max((waves_.count() ? 10 * Waves::kSlack : 1e-15) * t, 1e-20 * sources_.edges.back());
    for (int rejected = 0;; ++rejected) {
      double step = std::max(std::min(longest_, source_limit()), shortest);
      step = std::min(std::exp2(std::floor(std::log2(step))), waves_.shortest());
      // A sliver before the edge would be all rounding.
      ends_at_corner_ = remaining() <= 1.001 * step && remaining() <= waves_.shortest() + Waves::kSlack * t;
      step = ends_at_corner_ ? remaining() : std::min(step, remaining() / 1.001);
      if (waves_.count()) step = following_the_waves(t, step, shortest);
      solve(step);
      const double excess = judged(step <= 2 * shortest), change = 0.8 * std::pow(excess + 1e-30, -1.0 / kStages);
      if (excess <= 1 || step <= 2 * shortest) {
        longest_ = std::max(ends_at_corner_ ? longest_ : 0, step * std::clamp(change, 1.0, 8.0));
        return step;
      }
      // A transient that is far faster than the step leaves the same jump until the step is as short.
      longest_ = step * std::min(change, rejected ? 0.125 : 0.9);
    }
  }

  double age_of(const Term& term) const { return sources_.edges[edge_] - term.start + since_edge_; }

  double source_limit() const {
    double limit = INFINITY;
    for (const Term& term : sources_.terms)
      if (const double age = age_of(term); age >= 0 && term.rate != 0.0 && term.rate.real() * age > -30)
        limit = std::min(limit, std::max(2 / magnitude(term.rate), term.rate.imag() ? 0 : age));
    return limit;
  }

  // Shortens the step until its stages describe all that arrives within it.
  double following_the_waves(double t, double step, double shortest) {
    const double allowed = scales_.wave_tol * largest_waves_;
    waves_.allow(allowed);
    for (;;) {
      Waves::Miss miss;
      for (size_t channel = 0; channel < waves_.count(); ++channel) {
        Quartic own{};
        for (int stage = 0; stage < kStages; ++stage) {
          const double value = arriving_[channel][stage] = waves_.arriving(channel, t + step * rule_.nodes[stage]);
          for (int j = 0; j < kStages; ++j) own[j] += rule_.to_bernstein[j][stage] * value;
        }
        waves_.compare(channel, t, step, own, miss);
      }
      if (miss.size <= allowed || step <= 2 * shortest) return step;
      ends_at_corner_ = miss.sharpness > allowed;
      step = ends_at_corner_ ? miss.until_corner : std::exp2(std::ceil(std::log2(step)) - 1);
    }
  }

  void drive(int32_t column, const Quartic& values) {
    for (int k = 0; k < kSolves; ++k) {
      Complex mixed = 0;
      for (int stage = 0; stage < kStages; ++stage) mixed += rule_.mixes[k][stage] * values[stage];
      of_.forcing.each(column, [&](int32_t row, double gain) { right_[k][row] += gain * mixed; });
    }
  }

  void set_right_sides(double step, double factored_step) {
    for (int k = 0; k < kSolves; ++k) {
      Complex of_level = 0, of_slope = 0;
      for (int stage = 0; stage < kStages; ++stage) {
        of_level += rule_.mixes[k][stage];
        of_slope += rule_.mixes[k][stage] * (since_edge_ + step * rule_.nodes[stage]);
      }
      const Complex of_charge = of_level * rule_.rates[k] / factored_step;
      for (size_t row = 0; row < rows_; ++row) right_[k][row] = of_level * base_[row] + of_slope * slope_[row];
      for (size_t row = 0; row < size_; ++row) right_[k][row] += of_charge * charges_[row];
    }
    for (const Term& term : sources_.terms) {
      if (term.start > sources_.edges[edge_]) continue;
      Quartic values;
      for (int stage = 0; stage < kStages; ++stage)
        values[stage] = (term.size * std::exp(term.rate * (age_of(term) + step * rule_.nodes[stage]))).real();
      drive(term.column, values);
    }
    for (size_t channel = 0; channel < waves_.count(); ++channel)
      drive(sources_.levels.count() + channel, arriving_[channel]);
  }

  const Factors& factors(double step) {
    if (auto found = factors_.find(step); found != factors_.end()) return found->second;
    if (kept_entries_ > kKeptEntries || factors_.size() > kKeptFactors) factors_.clear(), kept_entries_ = 0;
    Factors made;
    Columns<Complex> matrix = of_.pencil;
    for (Complex rate : rule_.rates) {
      for (size_t at = 0; at < matrix.values.size(); ++at)
        matrix.values[at] = rate / step * of_.pencil.values[at].real() - of_.pencil.values[at].imag();
      kept_entries_ += made.emplace_back(matrix).entries();
    }
    return factors_[step] = std::move(made);
  }

  double coefficient(int j, size_t row) const {
    double sum = 0;
    for (int k = 0; k < kSolves; ++k)
      sum += rule_.unmixes[j][k].real() * stages_[k][row].real() - rule_.unmixes[j][k].imag() * stages_[k][row].imag();
    return sum;
  }

  void solve(double step) {
    // Steps that differ by the rounding of their times share a factor.
    int exponent;
    const double digits = std::round(std::ldexp(std::frexp(step, &exponent), 28));
    const double factored_step = std::ldexp(digits, exponent - 28);
    set_right_sides(step, factored_step);
    const Factors& own = factors(factored_step);
    for (int k = 0; k < kSolves; ++k) {
      Complex *x = stages_[k].data(), *y = x + size_;
      own[k].solve(right_[k].data(), x);
      std::copy(right_[k].begin() + size_, right_[k].end(), y);
      for (size_t column = 0; column < size_; ++column)
        of_.L.each(column, [&](int32_t row, double gain) { y[row] += gain * x[column]; });
    }
    for (size_t row = 0; row < outputs_.size(); ++row)
      for (int j = 0; j < kStages; ++j) outputs_[row][j] = coefficient(j, size_ + row);
  }

  // The step's error over what is allowed. A step that holds, or must do, becomes the state.
  double judged(bool must_do) {
    const auto& kinds = scales_.kinds;
    std::array<double, 2> sizes = largest_states, state_errors{};
    first_charges_.assign(size_, 0.0), next_charges_.assign(size_, 0.0);
    for (size_t column = 0; column < size_; ++column) {
      const double first = coefficient(0, column), next = coefficient(kStages - 1, column);
      if (!(std::abs(next) < 1e30)) throw std::overflow_error("unstable");
      sizes[kinds[column]] = std::max(sizes[kinds[column]], std::abs(next) * scales_.units[column]);
      of_.E.each(column, [&](int32_t row, double farads) {
        first_charges_[row] += farads * first, next_charges_[row] += farads * next;
      });
    }
    for (size_t row = 0; row < size_; ++row) {
      const double jump = std::abs(first_charges_[row] - charges_[row]) * scales_.per_charge[row];
      state_errors[kinds[row]] = std::max(state_errors[kinds[row]], jump);
    }
    std::array<double, 3> swings{largest_outputs_[0], largest_outputs_[1], largest_waves_}, output_errors{};
    for (size_t row = 0; row < outputs_.size(); ++row) {
      const Quartic& b = outputs_[row];
      double error = std::abs(b[0] - last_[row]), highest = 0;
      for (int j = 0; j < kStages; ++j) highest += rule_.highest_degree[j] * b[j];
      if (at_corner_ || waves_.count()) error = std::min(error, std::abs(highest));
      const int32_t kind = kinds[size_ + row];
      output_errors[kind] = std::max(output_errors[kind], error);
      swings[kind] = std::max({swings[kind], std::abs(b[4]), std::abs(value_at(b, 0.5))});
    }
    double of_states = 0, excess = 0;
    for (int kind : {0, 1}) {
      const double size = std::max(sizes[kind], 1e-6 * sizes[1 - kind]) + 1e-100, floor = scales_.output_floors[kind];
      const double swing = std::max(swings[kind], floor ? floor : 1e-2 * size);
      of_states = std::max(of_states, state_errors[kind] / size);
      excess = std::max(excess, output_errors[kind] / (scales_.output_tols[kind] * swing));
    }
    const double of_waves = output_errors[2] / (std::max(swings[2], 1e-3 * sizes[0]) + 1e-100);
    excess = std::max({excess, of_states / scales_.state_tol, of_waves / scales_.wave_tol});
    if (excess > 1 && !must_do) return excess;
    charges_.swap(next_charges_);
    for (size_t row = 0; row < outputs_.size(); ++row) last_[row] = outputs_[row][4];
    largest_states = sizes, largest_outputs_ = {swings[0], swings[1]};
    largest_waves_ = std::max(swings[2], 1e-3 * sizes[0]);
    for (int kind : {0, 1}) errors[kind] = std::max(errors[kind], output_errors[kind]);
    drift += of_states * of_states / 2;
    return excess;
  }

  Radau rule_;
  Equations of_;
  Sources sources_;
  Scales scales_;
  Waves waves_;
  size_t size_, rows_, printed_, kept_entries_ = 0;
  std::vector<double> charges_, first_charges_, next_charges_, base_, slope_, last_;
  std::vector<int32_t> corner_;  // of each input, the last that has passed
  std::vector<Quartic> outputs_, arriving_;
  std::vector<Complex> right_[kSolves], stages_[kSolves];
  std::map<double, Factors> factors_;
  int32_t edge_ = 0;
  double since_edge_ = 0, longest_, largest_waves_ = 0;
  std::array<double, 2> largest_outputs_{};
  bool at_corner_ = true, ends_at_corner_ = false;
};

}  // namespace ekmor
