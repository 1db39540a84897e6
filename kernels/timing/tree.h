// One RC tree under one condition, forward and backward. Each sweep is linear in its nodes, with a frequency in each
// lane.
#pragma once
#include "crossing.h"
#include "forest.h"

namespace timing {

template <class K>
class Tree {
  using Real = typename K::Real;
  using Lanes = Phasors<typename K::V>;
  enum Slot { kBelow, kGain, kVolts, kLag, kAdjoint, kSlots };
  struct Node {
    double ohms, farads, moments[3], other[3];
  };

 public:
  static constexpr Offset kBytesANode = 2 * kSlots * K::kLanes * sizeof(Real) + sizeof(Node);

  NET_FUNCTION Tree(const Forest& forest, Offset net, Offset condition, char* work, const Real* table, Real low,
                    Real high)
      : weights_{table},
        levels_{low, Real(0.5), high},
        root_(condition * forest.net_count + net),
        pi_stride_(forest.conditions * forest.net_count),
        first_node_(condition * forest.node_count),
        first_sink_(condition * forest.sink_count),
        first_kept_(first_sink_ + forest.sink_offsets[net]),
        size_(forest.node_offsets[net + 1] - forest.node_offsets[net]),
        sink_count_(forest.sink_offsets[net + 1] - forest.sink_offsets[net]),
        numbers_(forest.nodes + forest.node_offsets[net]),
        parents_(forest.parents + forest.node_offsets[net]),
        sinks_(forest.sinks + forest.sink_offsets[net]),
        places_(forest.sink_places + forest.sink_offsets[net]),
        lanes_(reinterpret_cast<Real*>(work)),
        nodes_(reinterpret_cast<Node*>(lanes_ + Offset(size_) * 2 * kSlots * K::kLanes)) {}

  // `kept` gets three crossings for each sink, in the forest's order. A net with a value that is not sound gets NaN.
  NET_FUNCTION bool forward(const Values<Real>& v, Real* kept) {
    const double first_unit = prepared(v);
    const Real input_slew = v.input_slews[root_], span = levels_[2] - levels_[0];
    Crossing<Real>* crossings = reinterpret_cast<Crossing<Real>*>(kept) + 3 * first_kept_;
    if (K::leads()) write_pi(v.pis, first_unit);
    double unit = first_unit;
    bool is_open = unit > 0 && sink_count_;
    for (int tried = 1; is_open; ++tried, unit /= kFiner) {
      sweep(unit), is_open = false;
      for (int sink = 0; sink < sink_count_; ++sink) {
        Crossing<Real> found[3], *own = crossings + 3 * sink;
        if (tried > 1 && K::agreed(K::leads() && !is_too_early(own))) continue;
        Curve<K>(weights_, get(sinks_[sink], kLag)).cross(tried > 1, Real(input_slew / unit) / span, levels_, found);
        is_open |= is_too_early(found) && tried < kUnits;
        NET_UNROLLED
        for (int which = 0; which < 3; ++which)
          if (K::leads() && (tried == 1 || own[which].lateness < 0)) own[which] = in_seconds(found[which], unit);
      }
    }
    for (int sink = 0; K::leads() && sink < sink_count_; ++sink) {
      Crossing<Real>* own = crossings + 3 * sink;
      NET_UNROLLED
      for (int which = 0; which < 3; ++which)
        if (!(first_unit > 0) || own[which].lateness < 0) own[which] = {first_unit > 0 ? 0 : Real(first_unit), 0, 0};
      v.delays[first_sink_ + places_[sink]] = own[1].lateness;
      v.slews[first_sink_ + places_[sink]] = input_slew + (own[2].lateness - own[0].lateness);
    }
    return first_unit > 0;
  }

  // `by` has the loss's derivatives by the results, and gets those by the three inputs.
  NET_FUNCTION void backward(const Values<Real>& v, Real* kept, const Values<Real>& by) {
    double unit = prepared(v);
    const Real input_slew = v.input_slews[root_], span = levels_[2] - levels_[0];
    const Crossing<Real>* crossings = reinterpret_cast<Crossing<Real>*>(kept) + 3 * first_kept_;
    if (K::leads()) pi_backward(by);
    Real by_slew = unit > 0 ? 0 : Real(unit), done_from = 3e38f;
    bool is_open = unit > 0 && sink_count_;
    for (int tried = 1; is_open && tried <= kUnits; ++tried, done_from = Real(kEarliest * kFiner), unit /= kFiner) {
      sweep(unit), is_open = false;
      for (int node = 0; node < size_; ++node) set(node, kAdjoint, Lanes{});
      const Real per_unit = Real(1 / unit), ramp = input_slew * per_unit / span;
      for (int sink = 0; sink < sink_count_; ++sink) {
        const Offset at = first_sink_ + places_[sink];
        const Real wanted[3] = {-by.slews[at], by.delays[at], by.slews[at]};
        Lanes sum = get(sinks_[sink], kAdjoint);
        by_slew += tried == 1 ? wanted[2] : 0;
        NET_UNROLLED
        for (int which = 0; which < 3; ++which) {
          const Crossing<Real>& own = crossings[3 * sink + which];
          const Real t = levels_[which] * ramp + own.lateness * per_unit;
          is_open |= t < Real(kEarliest);
          if (t < Real(kEarliest) || t >= done_from) continue;
          sum += weights_.behind(t, ramp).times(own.time_per_share * per_unit * wanted[which]);
          by_slew += wanted[which] * own.by_ramp / span;
        }
        set(sinks_[sink], kAdjoint, sum);
      }
      adjoint_sweep(unit, by);
    }
    if (K::leads()) by.input_slews[root_] = by_slew;
  }

 private:
  NET_FUNCTION Lanes get(int node, Slot slot) const {
    const Real* at = lanes_ + (Offset(node) * kSlots + slot) * 2 * K::kLanes;
    return {K::load(at), K::load(at + K::kLanes)};
  }

  NET_FUNCTION void set(int node, Slot slot, const Lanes& value) {
    Real* at = lanes_ + (Offset(node) * kSlots + slot) * 2 * K::kLanes;
    K::store(at, value.re), K::store(at + K::kLanes, value.im);
  }

  static NET_FUNCTION Crossing<Real> in_seconds(const Crossing<Real>& found, double unit) {
    return {found.lateness * Real(unit), found.time_per_share * Real(unit), found.by_ramp};
  }

  static NET_FUNCTION bool is_too_early(const Crossing<Real>* three) {
    return three[0].lateness < 0 || three[1].lateness < 0 || three[2].lateness < 0;
  }

  static NET_FUNCTION bool is_sound(double value) { return value >= 0 && value < 1e30; }

  // Gathers the values, and finds the moments of each subtree's admittance. Gives the unit of time, or NaN.
  NET_FUNCTION double prepared(const Values<Real>& v) {
    K::meet();
    if (K::leads()) {
      bool are_sound = is_sound(v.input_slews[root_]);
      for (int node = 0; node < size_; ++node) {
        const double ohms = v.ohms[first_node_ + numbers_[node]], farads = v.farads[first_node_ + numbers_[node]];
        nodes_[node] = {ohms, farads, {farads, 0, 0}, {}}, are_sound &= is_sound(ohms) && is_sound(farads);
      }
      for (int node = size_ - 1; node > 0; --node) {
        const double *y = nodes_[node].moments, r = nodes_[node].ohms;
        double* above = nodes_[parents_[node]].moments;
        above[0] += y[0], above[1] += y[1] - r * y[0] * y[0],
            above[2] += y[2] + r * y[0] * (r * y[0] * y[0] - 2 * y[1]);
      }
      double longest = 0;  // no time constant exceeds the longest Elmore delay
      for (int node = 0; node < size_; ++node) {
        const double elmore =
            (node ? nodes_[parents_[node]].other[0] : 0) + nodes_[node].ohms * nodes_[node].moments[0];
        nodes_[node].other[0] = elmore, longest = elmore > longest ? elmore : longest;
      }
      nodes_[0].other[0] = are_sound ? unit_above<K>(longest) : nan("");
    }
    K::meet();
    const double unit = nodes_[0].other[0];
    K::meet();
    return unit;
  }

  // O'Brien and Savarino's pi has the first three moments of the root's load.
  NET_FUNCTION void write_pi(Real* pis, double unit) const {
    const double *y = nodes_[0].moments, far = y[2] > 0 ? y[1] * y[1] / y[2] : 0;
    const double pi[3] = {y[0] > far ? y[0] - far : 0, far > 0 ? -y[1] / (far * far) : 0, far};
    NET_UNROLLED
    for (int part = 0; part < 3; ++part) pis[part * pi_stride_ + root_] = Real(unit > 0 ? pi[part] : unit);
  }

  NET_FUNCTION void pi_backward(const Values<Real>& by) {
    const double *y = nodes_[0].moments, near = by.pis[root_], far = y[2] > 0 ? y[1] * y[1] / y[2] : 0;
    const double of_far = (by.pis[2 * pi_stride_ + root_] - near) * far;
    const double of_ohms = far > 0 ? -by.pis[pi_stride_ + root_] * y[1] / (far * far) : 0;
    double* root = nodes_[0].other;
    root[0] = near, root[1] = far > 0 ? (2 * of_far - 3 * of_ohms) / y[1] : 0,
    root[2] = far > 0 ? (2 * of_ohms - of_far) / y[2] : 0;
    by.ohms[first_node_ + numbers_[0]] = 0, by.farads[first_node_ + numbers_[0]] = Real(near);
    for (int node = 1; node < size_; ++node) {
      const double *m = nodes_[node].moments, *g = nodes_[parents_[node]].other, r = nodes_[node].ohms;
      double* own = nodes_[node].other;
      own[0] = g[0] - 2 * r * m[0] * g[1] + r * (3 * r * m[0] * m[0] - 2 * m[1]) * g[2];
      own[1] = g[1] - 2 * r * m[0] * g[2], own[2] = g[2];
      by.ohms[first_node_ + numbers_[node]] = Real(m[0] * (2 * (r * m[0] * m[0] - m[1]) * g[2] - m[0] * g[1]));
      by.farads[first_node_ + numbers_[node]] = Real(own[0]);
    }
  }

  // Up: each subtree as a capacitance, and the gain across its resistor. Down: the voltages and the lags.
  NET_FUNCTION void sweep(double unit) {
    const typename K::V omega = weights_.omegas(), none{};
    const double per_unit = 1 / unit;
    for (int node = 0; node < size_; ++node) set(node, kBelow, {none + Real(nodes_[node].farads * per_unit), none});
    for (int node = size_ - 1; node >= 0; --node) {
      const Lanes below = get(node, kBelow);
      const Lanes gain = (Lanes{none + 1, none} + below.times_j(omega * Real(nodes_[node].ohms))).inverse();
      set(node, kGain, gain);
      if (node) set(parents_[node], kBelow, get(parents_[node], kBelow) + below * gain);
    }
    for (int node = 0; node < size_; ++node) {
      const Lanes volts = node ? get(parents_[node], kVolts) * get(node, kGain) : get(0, kGain);
      const Lanes drop = (get(node, kBelow) * volts).times(Real(nodes_[node].ohms));
      set(node, kVolts, volts), set(node, kLag, node ? get(parents_[node], kLag) + drop : drop);
    }
  }

  // The sinks' weights are currents into the tree. Their voltages meet the capacitors', and their currents the
  // resistors'.
  NET_FUNCTION void adjoint_sweep(double unit, const Values<Real>& by) {
    const typename K::V omega = weights_.omegas();
    for (int node = size_ - 1; node > 0; --node)
      set(parents_[node], kAdjoint, get(parents_[node], kAdjoint) + get(node, kAdjoint) * get(node, kGain));
    for (int node = 0; node < size_; ++node) {
      const Lanes above = node ? get(parents_[node], kAdjoint) : Lanes{}, below = get(node, kBelow),
                  volts = get(node, kVolts);
      const Lanes current = get(node, kGain) * (get(node, kAdjoint) - (below * above).times_j(omega));
      const Lanes adjoint = above + current.times(Real(nodes_[node].ohms));
      const Real of_ohms = weights_.dot(current, below * volts), of_farads = weights_.dot(adjoint, volts);
      set(node, kAdjoint, adjoint);
      if (!K::leads()) continue;
      by.ohms[first_node_ + numbers_[node]] += Real(of_ohms * unit),
          by.farads[first_node_ + numbers_[node]] += of_farads;
    }
  }

  Weights<K> weights_;
  Real levels_[3];
  Offset root_, pi_stride_, first_node_, first_sink_, first_kept_;
  int size_, sink_count_;
  const int *numbers_, *parents_, *sinks_, *places_;
  Real* lanes_;
  Node* nodes_;
};

}  // namespace timing
