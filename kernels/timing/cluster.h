// One net that switches, among the neighbours that it is coupled to, which their drivers hold.
//
// Each net is solved exactly, with its neighbours' last lags as sources. A net is solved again, or for the first time,
// while the estimate of what has changed around it matters to the switching net or to one of its victims.
// On a GPU, each thread of the warp keeps its own copy of the list of those nets, so that none waits for another.
#pragma once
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
    int slot;  // in the table that finds it by its net
    bool is_victim;
    Offset factor, lags;  // among the cells; -1 before its first solve
    double gain, pending, importance;
  };
  static_assert(sizeof(Member) + 2 * sizeof(int) == 64, "_nets/timing/device_stages.py has this size");
  // The entries that belong to this thread.
  template <class T>
  struct Own {
    T* first;
    NET_FUNCTION T& operator[](int at) const { return first[Offset(at) * K::kThreads + K::thread()]; }
  };

 public:
  static NET_FUNCTION Offset bytes_of(const Room& room) {
    return room.cells * sizeof(Cell<K>) + Offset(room.members) * K::kThreads * (sizeof(Member) + 2 * sizeof(int));
  }

  // The room is zeros before its first use.
  NET_FUNCTION Cluster(const Plan& plan, const Drive& drive, const Answers& answers, const Room& room,
                       const Real* table)
      : plan_(plan),
        drive_(drive),
        answers_(answers),
        room_(room),
        weights_{table},
        cells_(reinterpret_cast<Cell<K>*>(room.bytes)),
        members_{reinterpret_cast<Member*>(cells_ + room.cells)},
        slots_{reinterpret_cast<int*>(members_.first + Offset(room.members) * K::kThreads)} {}

  // False if the room was too small. The stage can then be run again in a larger one.
  NET_FUNCTION bool run(int stage, Offset net) {
    K::meet();
    const bool has_fitted = stage == kSettle ? settle(net) : stage == kAddGlitches ? add_glitches(net) : time_pins(net);
    forget_members();
    return has_fitted;
  }

 private:
  // The final voltages, the longest Elmore delay, and the first three moments of the driver's load.
  NET_FUNCTION bool settle(Offset net) {
    const Network<OneLane<K>> own(plan_, drive_, net);
    if ((own.cells() + own.size) * sizeof(Cell<OneLane<K>>) > room_.cells * sizeof(Cell<K>)) return false;
    if (!K::leads()) return true;
    double *farads = drive_.farads + own.first, *settled = drive_.settled + own.first,
           *moments = drive_.moments + 3 * net;
    for (int node = 0; node < own.size; ++node) farads[node] = plan_.farads[own.first + node];
    for (Offset pin = plan_.pin_offsets[net]; pin < plan_.pin_offsets[net + 1]; ++pin)
      farads[plan_.pin_nodes[pin]] += drive_.loads[pin];
    auto *factor = reinterpret_cast<Cell<OneLane<K>>*>(cells_), *x = factor + own.cells();
    for (int node = 0; node < own.size; ++node) x[node].set({0, 0});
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
    return true;
  }

  // A slow victim peaks late, so it may need a longer unit of time than the others.
  NET_FUNCTION bool add_glitches(Offset source) {
    const double slowest = slowest_around(source);
    const int passes_before = answers_.passes[source];
    K::meet();
    int pass = 0;
    for (double done = 0, unit = own_unit(source, slowest); done < 2 * slowest;
         done = unit, unit = unit_above<K>(2 * slowest)) {
      if (++pass <= passes_before) continue;
      if (!solve_around(source, unit, true, 0)) return false;
      for (int at = 0; at < member_count_; ++at) {
        const Member victim = members_[at];
        const double needed = 2 * drive_.longest[victim.net];
        if (!victim.is_victim || needed < done || needed >= unit) continue;
        for (Offset pin = plan_.pin_offsets[victim.net]; pin < plan_.pin_offsets[victim.net + 1]; ++pin) {
          if (settled_at(victim.net, pin) < kOpen) continue;
          const Real peak =
              peak_of(cells_[victim.lags + plan_.pin_nodes[pin]].get(), Real(drive_.ramps[source] / unit));
          if (K::leads()) K::add_at_once(answers_.glitches + pin, Offset(peak / kGlitchUnit));
        }
      }
      if (K::leads()) answers_.passes[source] = pass;
    }
    return true;
  }

  NET_FUNCTION bool time_pins(Offset net) {
    const Offset first = plan_.pin_offsets[net], end = plan_.pin_offsets[net + 1];
    const double ramp = drive_.ramps[net], *levels = drive_.levels;
    // The leader keeps six crossings a pin in the first cells.
    double* const times = reinterpret_cast<double*>(cells_);
    const Offset reserved = 6 * (end - first) * sizeof(double) / sizeof(Cell<K>) + 1;
    if (reserved > room_.cells) return false;
    for (Offset at = 0; K::leads() && at < 6 * (end - first); ++at) times[at] = -1;
    double unit = drive_.tol ? own_unit(net, slowest_around(net)) : unit_above<K>(drive_.longest[net]);
    for (int tried = 1, open = 1; K::agreed(open) && tried <= kUnits; ++tried, unit /= kFiner) {
      if (!solve_around(net, unit, false, reserved)) return false;
      open = 0;
      for (Offset pin = first; pin < end; ++pin) {
        if (settled_at(net, pin) < kOpen) continue;
        const Curve<K> curve(
            weights_, cells_[members_[0].lags + plan_.pin_nodes[pin]].get().times(Real(1 / settled_at(net, pin))));
        for (int set = 0; set <= (drive_.tol > 0); ++set) {
          const Real own[3] = {Real(set ? shifted(pin, -1) : levels[0]), Real(levels[1]),
                               Real(set ? shifted(pin, 1) : levels[2])};
          Crossing<Real> found[3];
          curve.cross(tried > 1, Real(ramp / unit), own, found);
          NET_UNROLLED
          for (int which = 0; which < 3; ++which)
            if (double& kept = times[6 * (pin - first) + 3 * set + which]; K::leads() && kept < 0)
              open |= (kept = found[which].lateness * unit) < 0;
        }
      }
    }
    for (Offset pin = first; K::leads() && pin < end; ++pin) {
      auto late = [&](int which) {
        return settled_at(net, pin) < kOpen ? nan("") : fmax(times[6 * (pin - first) + which], 0.0);
      };
      answers_.delays[pin] = late(1), answers_.slews[pin] = (levels[2] - levels[0]) * ramp + late(2) - late(0);
      if (!drive_.tol) continue;
      answers_.early[pin] = fmin(late(3) + (shifted(pin, -1) - levels[1]) * ramp, late(1));
      answers_.late[pin] = fmax(late(5) + (shifted(pin, 1) - levels[1]) * ramp, late(1));
    }
    return true;
  }

  NET_FUNCTION double settled_at(Offset net, Offset pin) const {
    return drive_.settled[plan_.node_offsets[net] + plan_.pin_nodes[pin]];
  }

  // The level that the quiet waveform has to reach when the glitch is with it or against it.
  NET_FUNCTION double shifted(Offset pin, int sign) const {
    return fmin(fmax(drive_.levels[1] + sign * answers_.glitches[pin] * kGlitchUnit, kMargin), 1 - kMargin);
  }

  template <class Visit>
  NET_FUNCTION void each_coupling(Offset net, Visit visit) const {
    for (Offset at = plan_.coupling_starts[net]; at < plan_.coupling_starts[net + 1]; ++at) visit(plan_.couplings[at]);
  }

  NET_FUNCTION double slowest_around(Offset net) const {
    double slowest = drive_.longest[net];
    each_coupling(net, [&](const Coupling& each) { slowest = fmax(slowest, drive_.longest[each.other_net]); });
    return slowest;
  }

  // The net's own edge is over within a quarter of this unit, or else the unit is that of the slowest neighbour.
  NET_FUNCTION double own_unit(Offset net, double slowest) const {
    return unit_above<K>(fmin(2 * slowest, 8 * drive_.longest[net] + drive_.ramps[net]));
  }

  NET_FUNCTION bool can_meet(Offset one, Offset other) const {
    const double* windows = drive_.windows;
    return !(windows[2 * one] > windows[2 * other + 1] || windows[2 * other] > windows[2 * one + 1]);
  }

  // The slot that holds this net's place among the members, plus one, or else the empty one that would.
  NET_FUNCTION int slot_of(int net) const {
    const int last = 2 * room_.members - 1;
    int slot = int(unsigned(net) * 2654435761u >> 8) & last;
    while (slots_[slot] && members_[slots_[slot] - 1].net != net) slot = (slot + 1) & last;
    return slot;
  }

  NET_FUNCTION void forget_members() {
    for (; member_count_; --member_count_) slots_[members_[member_count_ - 1].slot] = 0;
  }

  // -1 if there is no room. `gain` is about the volts that a net gets from a farad to a neighbour that switches.
  NET_FUNCTION int member_of(int net, double edge) {
    const int slot = slot_of(net);
    if (slots_[slot] || member_count_ == room_.members) return slots_[slot] - 1;
    const double longest = drive_.longest[net], gain = longest / (drive_.moments[3 * net] * (longest + edge) + 1e-300);
    members_[member_count_] = {net, slot, false, -1, -1, gain, 0, 0};
    return (slots_[slot] = ++member_count_) - 1;
  }

  NET_FUNCTION bool solve_around(Offset source, double unit, bool for_victims, Offset first_cell) {
    const double allowed = kShare * drive_.tol, edge = drive_.ramps[source] / 2;
    forget_members(), used_cells_ = first_cell, member_of(source, edge);
    if (!drive_.tol) return solve_member(0, source, unit);
    members_[0].pending = 1, members_[0].importance = 1 / allowed;
    bool has_room = true;
    for (int sweep = 0, solved = 1; solved; ++sweep) {
      if (sweep == kMostSweeps) return mark_unsettled(), true;
      solved = 0;
      for (int at = 0; at < member_count_; ++at) {
        const Member own = members_[at];
        const bool is_new = own.lags < 0, is_victim = is_new && own.is_victim;
        const double importance =
            own.importance + (is_victim ? 1 / (allowed * (own.pending + usual_glitch(own)) + 1e-300) : 0);
        if (!(own.pending * importance > 1) && !is_victim) continue;
        if (!solve_member(at, source, unit)) return false;
        members_[at].pending = 0, members_[at].importance = importance, ++solved;
        each_coupling(own.net, [&](const Coupling& each) {
          const int place = member_of(each.other_net, edge);
          if (!(has_room &= place >= 0)) return;
          Member& other = members_[place];
          other.pending += own.pending * each.farads * other.gain;
          if (is_new && other.lags < 0) other.importance += importance * each.farads * own.gain;
          other.is_victim |= for_victims && !at && can_meet(source, each.other_net);
        });
        if (!has_room) return false;
      }
    }
    return true;
  }

  // What one coupling gives this victim on average. An aggressor that gives far less needs no more digits.
  NET_FUNCTION double usual_glitch(const Member& victim) const {
    double farads = 0;
    each_coupling(victim.net, [&](const Coupling& each) { farads += each.farads; });
    return victim.gain * farads / double(plan_.coupling_starts[victim.net + 1] - plan_.coupling_starts[victim.net]);
  }

  NET_FUNCTION void mark_unsettled() {
    for (int at = 0; K::leads() && at < member_count_; ++at)
      if (!at || members_[at].is_victim) K::set_at_once(answers_.is_unsettled + members_[at].net);
  }

  NET_FUNCTION bool solve_member(int at, Offset source, double unit) {
    Member& member = members_[at];
    const Network<K> own(plan_, drive_, member.net, member.net == source);
    const V omega = weights_.omegas(), none{};
    if (member.lags < 0) {
      member.factor = used_cells_, member.lags = used_cells_ + own.cells(), used_cells_ = member.lags + own.size;
      if (used_cells_ > room_.cells) return false;
      own.factor(&cells_[member.factor], omega, 1 / unit);
    }
    Cell<K>* x = &cells_[member.lags];
    own.set_charges(x, member.net == source ? 1 / unit : 0);
    if (drive_.tol)
      each_coupling(member.net, [&](const Coupling& each) {
        const int place = slots_[slot_of(each.other_net)] - 1;
        if (place < 0 || members_[place].lags < 0) return;
        const Real farads = Real(each.farads / unit);
        const Real step =
            each.other_net == source ? Real(drive_.settled[plan_.node_offsets[source] + each.other_node]) : 0;
        const Lanes pushed =
            cells_[members_[place].lags + each.other_node].get().times_j(omega) - Lanes{none + step, none};
        x[each.node].add(pushed.times(farads));
      });
    own.solve(&cells_[member.factor], x);
    return true;
  }

  // A glitch peaks after the ramp's end. What comes by way of a third net follows the ramp's bend, and so its start.
  NET_FUNCTION Real peak_of(const Lanes& lag, Real ramp) const {
    const Curve<K> curve(weights_, lag);
    return fmax(peak_after(ramp, curve, ramp), peak_after(0, curve, ramp));
  }

  // Each round tries times in a narrower range, on a logarithmic scale.
  static NET_FUNCTION Real peak_after(Real corner, const Curve<K>& curve, Real ramp) {
    Real peak = 0, first = 0x1p-11, ratio = 4;
    for (int round = 0; round < kPeakRounds; ++round) {
      V t{};
      Real after = first, best = first, highest = -1;
      for (int trial = 0; trial < kTrials; ++trial, after *= ratio)
        t = K::lane_numbers() == trial ? V{} + (corner + (trial || round || corner < first ? after : 0)) : t;
      const V behind = curve.behind(t, ramp, 1 / (ramp + Real(1e-30))).value;
      after = first;
      for (int trial = 0; trial < kTrials; ++trial, after *= ratio)
        if (const Real height = -K::lane(behind, trial); height > highest) highest = height, best = after;
      peak = highest > peak ? highest : peak, first = best / ratio, ratio = Real(exp2(log2(ratio) * 2 / (kTrials - 1)));
    }
    return peak;
  }

  const Plan& plan_;
  const Drive& drive_;
  const Answers& answers_;
  const Room room_;
  Weights<K> weights_;
  Cell<K>* const cells_;
  const Own<Member> members_;
  const Own<int> slots_;
  int member_count_ = 0;
  Offset used_cells_ = 0;
};

}  // namespace timing
