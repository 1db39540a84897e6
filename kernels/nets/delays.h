// The delays and slews of nets' models under a ramp, for a net in each lane.
#pragma once
#include "driven.h"

namespace nets {

// Newton's next step would be the square of this share. After so many time constants, a mode has left less than that.
constexpr double kLastChange = 1e-5, kSettledTaus = 25;
constexpr int kMostSteps = 100;         // of the search for a crossing, which needs about six
constexpr double kShortestTau = 1e-40;  // a mode without capacitance still has a finite rate

// The lanes of a thread that has one net.
template <int Stride>
struct OneNet {
  using V = double;
  static constexpr int kLanes = 1, kStride = Stride;
  static NET_FUNCTION double& lane(V& lanes, int) { return lanes; }
  static NET_FUNCTION bool any(V lanes) { return lanes != 0; }
  static NET_FUNCTION V root(V square) { return sqrt(square); }
  static NET_FUNCTION V decayed(V age) { return exp(-age); }
};

// One port's response to a ramp.
template <class K>
struct Edge {
  using V = typename K::V;
  const int modes;
  const LaneRow<K> taus, rates;
  const LaneRow<K> shares;   // each mode's part of the final value
  const LaneRow<K> charged;  // the share of each mode that the whole ramp leaves to decay
  const V ramp;
  V elmore{}, spread{};

  static NET_FUNCTION V left_after(V age) {
    const V none{}, is_alive = age < kSettledTaus ? none + 1 : none;
    return K::any(is_alive) ? is_alive * K::decayed(age < kSettledTaus ? age : none) : none;
  }

  // Early in a mode's rise, the difference would be all rounding.
  static NET_FUNCTION V risen(V age, V left) { return age < kLastChange ? age * (1 - age / 2) : 1 - left; }

  NET_FUNCTION V crossing(double level, V is_open) const {
    // A single pole's crossing, for a step and for a slow ramp, and in between a blend of both.
    const double of_a_step = level * (1 - level * (0.5 - level / 32)) / (1 - level * (1 - level / 4));
    const V none{}, slowness = level * ramp / (elmore * of_a_step), per_ramp = 1 / ramp;
    V t = level * ramp + elmore + elmore * (of_a_step - 1) / (1 + slowness * (1 + slowness / 2));
    // Each mode's tail is under tau / t, which bounds the crossing.
    V early = none, late = ramp + spread / (1 - level);
    is_open = late > 0 ? is_open : none;
    for (int step = 0; step < kMostSteps && K::any(is_open); ++step) {
      t = (t - early) * (late - t) > 0 ? t : (early + late) / 2;
      const V since = t < ramp ? t : t - ramp;
      V behind = none, catching_up = none;
      for (int mode = 0; mode < modes; ++mode) {
        const V age = since * rates[mode], left = left_after(age);
        behind += shares[mode] * (t < ramp ? risen(age, left) * taus[mode] : left * charged[mode]);
        catching_up += shares[mode] * left * (t < ramp ? none + 1 : charged[mode] * rates[mode]);
      }
      const V value = t < ramp ? (t - behind) * per_ramp : 1 - behind;
      const V change = (level - value) / (t < ramp ? (1 - catching_up) * per_ramp : catching_up);
      const V beyond = change * change - kLastChange * kLastChange * t * t;
      // A lane that is done has its crossing in `late`.
      early = value < level ? t : early;
      late = is_open == 0 ? late : beyond < 0 ? t + change : value < level ? late : t;
      is_open = beyond < 0 ? none : is_open, t += change;
    }
    return late;
  }
};

// Pins that no resistor joins to the driver keep their NaN.
template <class K>
NET_FUNCTION void time_nets(const DrivenNets<K>& driven, const Offset* nets, const DrivenModels& all) {
  using V = typename K::V;
  driven.stamp(nets, all), driven.decompose();
  const auto taus = driven.time_constants(), rates = driven.scratch(1), shares = driven.scratch(2),
             charged = driven.scratch(3), excited = driven.scratch(4);
  const V none{};
  V ramp = none;
  for (int lane = 0; lane < K::kLanes; ++lane) {
    const int driver = all.pin_ports[all.pin_offsets[nets[lane]] + all.drivers[nets[lane]]];
    K::lane(ramp, lane) = all.input_slews[nets[lane]] / (all.high - all.low);
    for (int mode = 0; mode < driven.size; ++mode) K::lane(excited[mode], lane) = K::lane(driven.seen(mode)[driver], lane);
  }
  for (int mode = 0; mode < driven.size; ++mode) {
    taus[mode] = taus[mode] < 0 ? none : taus[mode], rates[mode] = 1 / (taus[mode] + kShortestTau);
    const V length = ramp * rates[mode];
    charged[mode] = length > 0 ? Edge<K>::risen(length, Edge<K>::left_after(length)) / length : none + 1;
  }
  for (int port = 0; port < driven.ports; ++port) {
    V settled = none;
    for (int mode = 0; mode < driven.size; ++mode) settled += shares[mode] = driven.seen(mode)[port] * excited[mode];
    V is_timed = settled > 0 ? driven.is_reached()[port] : none;
    const V per_settled = 1 / settled;
    Edge<K> edge = {driven.size, taus, rates, shares, charged, ramp};
    for (int mode = 0; mode < driven.size; ++mode) {
      const V share = shares[mode] *= per_settled;
      edge.elmore += share * taus[mode], edge.spread += (share < 0 ? -share : share) * taus[mode];
    }
    V delay = edge.crossing(0.5, is_timed) - ramp / 2;
    V slew = edge.crossing(all.high, is_timed) - edge.crossing(all.low, is_timed);
    for (int lane = 0; lane < K::kLanes; ++lane)
      for (Offset pin = all.pin_offsets[nets[lane]]; pin < all.pin_offsets[nets[lane] + 1]; ++pin)
        if (all.pin_ports[pin] == port && K::lane(is_timed, lane))
          all.delays[pin] = K::lane(delay, lane), all.slews[pin] = K::lane(slew, lane);
  }
}

}  // namespace nets
