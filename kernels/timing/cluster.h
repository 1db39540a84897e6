// One net that switches, among the neighbours that it is coupled to, which their drivers hold.
//
// Each net is solved exactly, with its neighbours' last lags as sources. A net is solved again, or for the first time,
// while the estimate of what has changed around it matters to the switching net or to one of its victims.
#pragma once
#include <vector>

#include "../../timing/crossing.h"
#include "kernels.h"
#include "network.h"

namespace timing {

template <class K>
class Cluster {
  using Real = typename K::Real;
  using V = typename K::V;
  using Lanes = Phasors<V>;
  // Each estimate may be this share of the tolerance, since many that are left out add up.
  static constexpr double kShare = 0.015;
  static constexpr int kMostSweeps = 200, kPeakRounds = 3, kTrials = 8;
  // A pin that settles under this share of the swing is open. A level stays so far from both rails.
  static constexpr double kOpen = 1e-6, kMargin = 0.01;

  struct Member {
    int net;
    bool is_victim;
    Offset factor, lags;  // among the cells; -1 before its first solve
    double gain, pending, importance;
  };
  struct Place {
    int member;
  };

 public:
  Cluster(const Plan& plan, const Drive& drive, const Answers& answers, const Real* table)
      : plan_(plan), drive_(drive), answers_(answers), weights_{table}, places_(drive.tol ? plan.net_count : 0, {-1}) {}

  // The final voltages, the longest Elmore delay, and the first three moments of the driver's load.
  void settle(Offset net) {
    const Network<OneLane<K>> own(plan_, drive_, net);
    double *farads = drive_.farads + own.first, *settled = drive_.settled + own.first,
           *moments = drive_.moments + 3 * net;
    for (int node = 0; node < own.size; ++node) farads[node] = plan_.farads[own.first + node];
    for (Offset pin = plan_.pin_offsets[net]; pin < plan_.pin_offsets[net + 1]; ++pin)
      farads[plan_.pin_nodes[pin]] += drive_.loads[pin];
    plain_cells_.assign(own.cells() + own.size, {});
    auto *factor = plain_cells_.data(), *x = factor + own.cells();
    own.factor(factor, 0.0), x[own.driver].set({own.driver_siemens, 0}), own.solve(factor, x);
    for (int node = 0; node < own.size; ++node) settled[node] = x[node].get().re;
    own.set_charges(x, 1), own.solve(factor, x);
    const double at_driver = x[own.driver].get().re;
    drive_.longest[net] = moments[0] = moments[1] = moments[2] = 0;
    for (int node = 0; node < own.size; ++node) {
      if (settled[node] < kOpen) continue;
      const double elmore = x[node].get().re / settled[node], within = x[node].get().re - at_driver;
      drive_.longest[net] = fmax(drive_.longest[net], elmore);
      moments[0] += farads[node], moments[1] -= farads[node] * within, moments[2] += farads[node] * within * within;
    }
  }

  // A slow victim peaks late, so it may need a longer unit of time than the others.
  void add_glitches(Offset source) {
    const double slowest = slowest_around(source);
    for (double done = 0, unit = own_unit(source, slowest); done < 2 * slowest;
         done = unit, unit = unit_above<K>(2 * slowest)) {
      solve_around(source, unit, true);
      for (const Member& victim : members_) {
        const double needed = 2 * drive_.longest[victim.net];
        if (!victim.is_victim || needed < done || needed >= unit) continue;
        for (Offset pin = plan_.pin_offsets[victim.net]; pin < plan_.pin_offsets[victim.net + 1]; ++pin) {
          if (settled_at(victim.net, pin) < kOpen) continue;
          const Real peak =
              peak_of(cells_[victim.lags + plan_.pin_nodes[pin]].get(), Real(drive_.ramps[source] / unit));
          __atomic_fetch_add(answers_.glitches + pin, Offset(peak / kGlitchUnit), __ATOMIC_RELAXED);
        }
      }
    }
  }

  void time_pins(Offset net) {
    const Offset first = plan_.pin_offsets[net], end = plan_.pin_offsets[net + 1];
    const double ramp = drive_.ramps[net], *levels = drive_.levels;
    times_.assign(6 * (end - first), {-1});
    double unit = drive_.tol ? own_unit(net, slowest_around(net)) : unit_above<K>(drive_.longest[net]);
    for (int tried = 1, open = 1; open && tried <= kUnits; ++tried, unit /= kFiner) {
      solve_around(net, unit, false), open = 0;
      for (Offset pin = first; pin < end; ++pin) {
        if (settled_at(net, pin) < kOpen) continue;
        const Curve<K> curve(
            weights_, cells_[members_[0].lags + plan_.pin_nodes[pin]].get().times(Real(1 / settled_at(net, pin))));
        for (int set = 0; set <= (drive_.tol > 0); ++set) {
          const Real own[3] = {Real(set ? shifted(pin, -1) : levels[0]), Real(levels[1]),
                               Real(set ? shifted(pin, 1) : levels[2])};
          Crossing<Real> found[3];
          curve.cross(tried > 1, Real(ramp / unit), own, found);
          for (int which = 0; which < 3; ++which)
            if (double& kept = times_[6 * (pin - first) + 3 * set + which].lateness; kept < 0)
              open |= (kept = found[which].lateness * unit) < 0;
        }
      }
    }
    for (Offset pin = first; pin < end; ++pin) {
      auto late = [&](int which) {
        return settled_at(net, pin) < kOpen ? NAN : fmax(times_[6 * (pin - first) + which].lateness, 0.0);
      };
      answers_.delays[pin] = late(1), answers_.slews[pin] = (levels[2] - levels[0]) * ramp + late(2) - late(0);
      if (!drive_.tol) continue;
      answers_.early[pin] = fmin(late(3) + (shifted(pin, -1) - levels[1]) * ramp, late(1));
      answers_.late[pin] = fmax(late(5) + (shifted(pin, 1) - levels[1]) * ramp, late(1));
    }
  }

 private:
  double settled_at(Offset net, Offset pin) const {
    return drive_.settled[plan_.node_offsets[net] + plan_.pin_nodes[pin]];
  }

  // The level that the quiet waveform has to reach when the glitch is with it or against it.
  double shifted(Offset pin, int sign) const {
    return fmin(fmax(drive_.levels[1] + sign * answers_.glitches[pin] * kGlitchUnit, kMargin), 1 - kMargin);
  }

  template <class Visit>
  void each_coupling(Offset net, Visit visit) const {
    for (Offset at = plan_.coupling_starts[net]; at < plan_.coupling_starts[net + 1]; ++at) visit(plan_.couplings[at]);
  }

  double slowest_around(Offset net) const {
    double slowest = drive_.longest[net];
    each_coupling(net, [&](const Coupling& each) { slowest = fmax(slowest, drive_.longest[each.other_net]); });
    return slowest;
  }

  // The net's own edge is over within a quarter of this unit, or else the unit is that of the slowest neighbour.
  double own_unit(Offset net, double slowest) const {
    return unit_above<K>(fmin(2 * slowest, 8 * drive_.longest[net] + drive_.ramps[net]));
  }

  bool can_meet(Offset one, Offset other) const {
    const double* windows = drive_.windows;
    return !(windows[2 * one] > windows[2 * other + 1] || windows[2 * other] > windows[2 * one + 1]);
  }

  // `gain` is about the volts that a net gets from a farad to a neighbour that switches.
  int member_of(int net, double edge) {
    int& at = places_[net].member;
    if (at >= 0) return at;
    const double longest = drive_.longest[net], gain = longest / (drive_.moments[3 * net] * (longest + edge) + 1e-300);
    members_.push_back({net, false, -1, -1, gain, 0, 0});
    return at = int(members_.size()) - 1;
  }

  void solve_around(Offset source, double unit, bool for_victims) {
    for (size_t at = 0; drive_.tol && at < members_.size(); ++at) places_[members_[at].net].member = -1;
    members_.clear(), used_cells_ = 0;
    if (!drive_.tol) return members_.push_back({int(source), false, -1, -1, 0, 0, 0}), solve_member(0, source, unit);
    const double allowed = kShare * drive_.tol, edge = drive_.ramps[source] / 2;
    member_of(source, edge), members_[0].pending = 1, members_[0].importance = 1 / allowed;
    for (int sweep = 0, solved = 1; solved; ++sweep) {
      if (sweep == kMostSweeps) return mark_unsettled();
      solved = 0;
      for (size_t at = 0; at < members_.size(); ++at) {
        const Member own = members_[at];
        const bool is_new = own.lags < 0, is_victim = is_new && own.is_victim;
        const double importance =
            own.importance + (is_victim ? 1 / (allowed * (own.pending + usual_glitch(own)) + 1e-300) : 0);
        if (!(own.pending * importance > 1) && !is_victim) continue;
        solve_member(at, source, unit), members_[at].pending = 0, members_[at].importance = importance, ++solved;
        each_coupling(own.net, [&](const Coupling& each) {
          const int place = member_of(each.other_net, edge);
          Member& other = members_[place];
          other.pending += own.pending * each.farads * other.gain;
          if (is_new && other.lags < 0) other.importance += importance * each.farads * own.gain;
          other.is_victim |= for_victims && !at && can_meet(source, each.other_net);
        });
      }
    }
  }

  // What one coupling gives this victim on average. An aggressor that gives far less needs no more digits.
  double usual_glitch(const Member& victim) const {
    double farads = 0;
    each_coupling(victim.net, [&](const Coupling& each) { farads += each.farads; });
    return victim.gain * farads / double(plan_.coupling_starts[victim.net + 1] - plan_.coupling_starts[victim.net]);
  }

  void mark_unsettled() {
    for (size_t at = 0; at < members_.size(); ++at)
      if (!at || members_[at].is_victim)
        __atomic_store_n(answers_.is_unsettled + members_[at].net, 1, __ATOMIC_RELAXED);
  }

  void solve_member(size_t at, Offset source, double unit) {
    Member& member = members_[at];
    const Network<K> own(plan_, drive_, member.net, member.net == source);
    const V omega = weights_.omegas(), none{};
    if (member.lags < 0) {
      member.factor = used_cells_, member.lags = used_cells_ + own.cells(), used_cells_ = member.lags + own.size;
      if (Offset(cells_.size()) < used_cells_) cells_.resize(used_cells_);
      own.factor(&cells_[member.factor], omega, 1 / unit);
    }
    Cell<K>* x = &cells_[member.lags];
    own.set_charges(x, member.net == source ? 1 / unit : 0);
    if (drive_.tol)
      each_coupling(member.net, [&](const Coupling& each) {
        const int place = places_[each.other_net].member;
        if (place < 0 || members_[place].lags < 0) return;
        const Real farads = Real(each.farads / unit);
        const Real step =
            each.other_net == source ? Real(drive_.settled[plan_.node_offsets[source] + each.other_node]) : 0;
        const Lanes pushed =
            cells_[members_[place].lags + each.other_node].get().times_j(omega) - Lanes{none + step, none};
        x[each.node].add(pushed.times(farads));
      });
    own.solve(&cells_[member.factor], x);
  }

  // A glitch peaks after the ramp's end. What comes by way of a third net follows the ramp's bend, and so its start.
  Real peak_of(const Lanes& lag, Real ramp) const {
    const Curve<K> curve(weights_, lag);
    return fmax(peak_after(ramp, curve, ramp), peak_after(0, curve, ramp));
  }

  // Each round tries times in a narrower range, on a logarithmic scale.
  static Real peak_after(Real corner, const Curve<K>& curve, Real ramp) {
    Real peak = 0, first = 0x1p-11, ratio = 4;
    for (int round = 0; round < kPeakRounds; ++round) {
      V t{};
      Real after = first, best = first, highest = -1;
      for (int trial = 0; trial < kTrials; ++trial, after *= ratio)
        t[trial] = corner + (trial || round || corner < first ? after : 0);
      const V behind = curve.behind(t, ramp, 1 / (ramp + Real(1e-30))).value;
      after = first;
      for (int trial = 0; trial < kTrials; ++trial, after *= ratio)
        if (-behind[trial] > highest) highest = -behind[trial], best = after;
      peak = highest > peak ? highest : peak, first = best / ratio, ratio = Real(pow(ratio, 2.0 / (kTrials - 1)));
    }
    return peak;
  }

  struct Time {
    double lateness;
  };

  const Plan& plan_;
  const Drive& drive_;
  const Answers& answers_;
  Weights<K> weights_;
  std::vector<Place> places_;
  std::vector<Member> members_;
  std::vector<Time> times_;
  std::vector<Cell<K>> cells_;
  std::vector<Cell<OneLane<K>>> plain_cells_;
  Offset used_cells_ = 0;
};

}  // namespace timing
