// One RC tree under one condition, forward and backward. Each sweep is linear in its nodes, with a frequency in each
// lane. Where K has several warps, they share the sinks, and the nodes that do not depend on each other.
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
    if (K::leads() && !warp()) write_pi(v.pis, first_unit);
    double unit = first_unit;
    bool is_open = unit > 0 && sink_count_;
    for (int tried = 1; is_open; ++tried, unit /= kFiner) {
      sweep(unit), is_open = false;
      for (int sink = warp(); sink < sink_count_; sink += K::kWarps) {
        Crossing<Real> found[3], *own = crossings + 3 * sink;
        if (tried > 1 && K::agreed(K::leads() && !is_too_early(own))) continue;
        Curve<K>(weights_, get(sinks_[sink], kLag)).cross(tried > 1, Real(input_slew / unit) / span, levels_, found);
        is_open |= is_too_early(found) && tried < kUnits;
        NET_UNROLLED
        for (int which = 0; which < 3; ++which)
          if (K::leads() && (tried == 1 || own[which].lateness < 0)) own[which] = in_seconds(found[which], unit);
      }
      is_open = sum_over_warps(is_open) > 0;
    }
    for (int sink = warp(); K::leads() && sink < sink_count_; sink += K::kWarps) {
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
    pi_backward(by);
    Real by_slew = unit > 0 ? 0 : Real(unit), done_from = 3e38f;
    bool is_open = unit > 0 && sink_count_;
    for (int tried = 1; is_open && tried <= kUnits; ++tried, done_from = Real(kEarliest * kFiner), unit /= kFiner) {
      sweep(unit), is_open = false;
      each_node([&](int node) { set(node, kAdjoint, Lanes{}); });
      const Real per_unit = Real(1 / unit), ramp = input_slew * per_unit / span;
      for (int sink = 0; sink < sink_count_; ++sink) {
        // Two sinks may be one node.
        if (sinks_[sink] % K::kWarps != warp()) continue;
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
      is_open = sum_over_warps(is_open) > 0;
      adjoint_sweep(unit, by);
    }
    by_slew = Real(sum_over_warps(by_slew));
    if (K::leads() && !warp()) by.input_slews[root_] = by_slew;
  }

 private:
  static NET_FUNCTION int warp() {
    if constexpr (K::kWarps > 1) return K::warp();
    else return 0;
  }

  static NET_FUNCTION double sum_over_warps(double value) {
    if constexpr (K::kWarps > 1) return K::over_warps(value, false);
    else return value;
  }

  static NET_FUNCTION double largest_over_warps(double value) {
    if constexpr (K::kWarps > 1) return K::over_warps(value, true);
    else return K::lane(typename K::V{} + Real(value), 0);
  }

  template <class Visit>
  NET_FUNCTION void each_node(Visit visit) const {
    for (int node = warp(); node < size_; node += K::kWarps) visit(node);
    if constexpr (K::kWarps > 1) K::meet();
  }

  // Each node before its parent. The parents' numbers never fall, so no node beyond the last one's parent has a child.
  template <class Visit>
  NET_FUNCTION void upwards(Visit visit) const {
    if constexpr (K::kWarps == 1) {
      for (int node = size_ - 1; node >= 0; --node) visit(node);
    } else {
      for (int end = size_, first; end > 0; end = first) {
        first = end > 1 ? parents_[end - 1] + 1 : 0;
        // Siblings add to one parent, so they stay with one warp.
        const auto cut = [&](int share) {
          int at = first + int(Offset(end - first) * share / K::kWarps);
          while (at > first && at < end && parents_[at] == parents_[at - 1]) ++at;
          return at;
        };
        for (int node = cut(warp() + 1) - 1, lowest = cut(warp()); node >= lowest; --node) visit(node);
        K::meet();
      }
    }
  }

  template <class Visit>
  NET_FUNCTION void downwards(Visit visit) const {
    if constexpr (K::kWarps == 1) {
      for (int node = 0; node < size_; ++node) visit(node);
    } else {
      for (int first = 0, end; first < size_; first = end) {
        // The level ends at the first node whose parent is in it.
        end = first + 1;
        for (int step = 1 << 30; step; step /= 2)
          if (step <= size_ - end && parents_[end + step - 1] < first) end += step;
        for (int node = first + warp(); node < end; node += K::kWarps) visit(node);
        K::meet();
      }
    }
  }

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
    bool are_sound = is_sound(v.input_slews[root_]);
    each_node([&](int node) {
      if (!K::leads()) return;
      const double ohms = v.ohms[first_node_ + numbers_[node]], farads = v.farads[first_node_ + numbers_[node]];
      nodes_[node] = {ohms, farads, {farads, 0, 0}, {}}, are_sound &= is_sound(ohms) && is_sound(farads);
    });
    upwards([&](int node) {
      if (!K::leads() || !node) return;
      const double *y = nodes_[node].moments, r = nodes_[node].ohms;
      double* above = nodes_[parents_[node]].moments;
      above[0] += y[0], above[1] += y[1] - r * y[0] * y[0], above[2] += y[2] + r * y[0] * (r * y[0] * y[0] - 2 * y[1]);
    });
    double longest = 0;  // no time constant exceeds the longest Elmore delay
    downwards([&](int node) {
      if (!K::leads()) return;
      const double elmore = (node ? nodes_[parents_[node]].other[0] : 0) + nodes_[node].ohms * nodes_[node].moments[0];
      nodes_[node].other[0] = elmore, longest = elmore > longest ? elmore : longest;
    });
    K::meet();
    return largest_over_warps(!are_sound) > 0 ? nan("") : unit_above<K>(largest_over_warps(longest));
  }

  // O'Brien and Savarino's pi has the first three moments of the root's load.
  NET_FUNCTION void write_pi(Real* pis, double unit) const {
    const double *y = nodes_[0].moments, far = y[2] > 0 ? y[1] * y[1] / y[2] : 0;
    const double pi[3] = {y[0] > far ? y[0] - far : 0, far > 0 ? -y[1] / (far * far) : 0, far};
    NET_UNROLLED
    for (int part = 0; part < 3; ++part) pis[part * pi_stride_ + root_] = Real(unit > 0 ? pi[part] : unit);
  }

  NET_FUNCTION void pi_backward(const Values<Real>& by) {
    downwards([&](int node) {
      if (K::leads()) node ? moments_backward(node, by) : root_backward(by);
    });
  }

  NET_FUNCTION void root_backward(const Values<Real>& by) {
    const double *y = nodes_[0].moments, near = by.pis[root_], far = y[2] > 0 ? y[1] * y[1] / y[2] : 0;
    const double of_far = (by.pis[2 * pi_stride_ + root_] - near) * far;
    const double of_ohms = far > 0 ? -by.pis[pi_stride_ + root_] * y[1] / (far * far) : 0;
    double* root = nodes_[0].other;
    root[0] = near, root[1] = far > 0 ? (2 * of_far - 3 * of_ohms) / y[1] : 0,
    root[2] = far > 0 ? (2 * of_ohms - of_far) / y[2] : 0;
    by.ohms[first_node_ + numbers_[0]] = 0, by.farads[first_node_ + numbers_[0]] = Real(near);
  }

  NET_FUNCTION void moments_backward(int node, const Values<Real>& by) {
    const double *m = nodes_[node].moments, *g = nodes_[parents_[node]].other, r = nodes_[node].ohms;
    double* own = nodes_[node].other;
    own[0] = g[0] - 2 * r * m[0] * g[1] + r * (3 * r * m[0] * m[0] - 2 * m[1]) * g[2];
    own[1] = g[1] - 2 * r * m[0] * g[2], own[2] = g[2];
    by.ohms[first_node_ + numbers_[node]] = Real(m[0] * (2 * (r * m[0] * m[0] - m[1]) * g[2] - m[0] * g[1]));
    by.farads[first_node_ + numbers_[node]] = Real(own[0]);
  }

  // Up: each subtree as a capacitance, and the gain across its resistor. Down: the voltages and the lags.
  NET_FUNCTION void sweep(double unit) {
    const typename K::V omega = weights_.omegas(), none{};
    const double per_unit = 1 / unit;
    each_node([&](int node) { set(node, kBelow, {none + Real(nodes_[node].farads * per_unit), none}); });
    upwards([&](int node) {
      const Lanes below = get(node, kBelow);
      const Lanes gain = (Lanes{none + 1, none} + below.times_j(omega * Real(nodes_[node].ohms))).inverse();
      set(node, kGain, gain);
      if (node) set(parents_[node], kBelow, get(parents_[node], kBelow) + below * gain);
    });
    downwards([&](int node) {
      const Lanes volts = node ? get(parents_[node], kVolts) * get(node, kGain) : get(0, kGain);
      const Lanes drop = (get(node, kBelow) * volts).times(Real(nodes_[node].ohms));
      set(node, kVolts, volts), set(node, kLag, node ? get(parents_[node], kLag) + drop : drop);
    });
  }

  // The sinks' weights are currents into the tree. Their voltages meet the capacitors', and their currents the
  // resistors'.
  NET_FUNCTION void adjoint_sweep(double unit, const Values<Real>& by) {
    const typename K::V omega = weights_.omegas();
    upwards([&](int node) {
      if (node) set(parents_[node], kAdjoint, get(parents_[node], kAdjoint) + get(node, kAdjoint) * get(node, kGain));
    });
    downwards([&](int node) {
      const Lanes above = node ? get(parents_[node], kAdjoint) : Lanes{}, below = get(node, kBelow),
                  volts = get(node, kVolts);
      const Lanes current = get(node, kGain) * (get(node, kAdjoint) - (below * above).times_j(omega));
      const Lanes adjoint = above + current.times(Real(nodes_[node].ohms));
      const Real of_ohms = weights_.dot(current, below * volts), of_farads = weights_.dot(adjoint, volts);
      set(node, kAdjoint, adjoint);
      if (!K::leads()) return;
      by.ohms[first_node_ + numbers_[node]] += Real(of_ohms * unit),
          by.farads[first_node_ + numbers_[node]] += of_farads;
    });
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
