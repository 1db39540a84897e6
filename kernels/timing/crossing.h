// From a node's lag at a few frequencies to the times at which it crosses its thresholds, and back to the gradients.
// _nets/timing/weights.py has the method. The CPU and the GPU compile this same arithmetic. `K` says how frequencies
// lie in lanes: those of a vector register, or the threads of a warp.
#pragma once
#include "../nets/portable.h"

namespace timing {

using nets::Offset;

template <class V>
struct Phasors {
  V re, im;
  NET_FUNCTION Phasors operator+(const Phasors& b) const { return {re + b.re, im + b.im}; }
  NET_FUNCTION Phasors operator-(const Phasors& b) const { return {re - b.re, im - b.im}; }
  NET_FUNCTION Phasors operator*(const Phasors& b) const { return {re * b.re - im * b.im, re * b.im + im * b.re}; }
  NET_FUNCTION void operator+=(const Phasors& b) { re += b.re, im += b.im; }
  template <class Real>
  NET_FUNCTION Phasors times(Real factor) const {
    return {re * factor, im * factor};
  }
  NET_FUNCTION Phasors times_j(V omega) const { return {-im * omega, re * omega}; }
  NET_FUNCTION Phasors inverse() const {
    const V size = 1 / (re * re + im * im);
    return {re * size, -im * size};
  }
};

// The table's shape, as in weights.py, and how closely a crossing is found.
template <class Real>
struct Precision {
  static constexpr bool kIsDouble = sizeof(Real) == 8;
  static constexpr int kDegree = kIsDouble ? 11 : 6, kFirstOctave = kIsDouble ? -14 : -11,
                       kEndOctave = kIsDouble ? 5 : 4;
  static constexpr Real kSettled = 1 << kEndOctave;
  static constexpr Real kLastChange = kIsDouble ? 1e-6 : 2e-3;  // Newton's next one would be its square
  static constexpr Real kStepLike = kIsDouble ? 3e-4 : 0.02;    // such a share of the time makes a ramp a step
};

// A crossing before kEarliest is found again in a unit of time that is kFiner times shorter, up to kUnits in all.
constexpr double kEarliest = 1.0 / 256, kFiner = 1024, kShortestUnit = 0x1p-70;
constexpr int kUnits = 4, kMostNewtonSteps = 40;

// The power of two above a net's longest time constant.
template <class K>
NET_FUNCTION double unit_above(double seconds) {
  return K::power_of_two(K::octave(typename K::Real(seconds > kShortestUnit ? seconds : kShortestUnit)) + 1);
}

// Where a time lies among the polynomial pieces. `T` is one number, or one in each lane.
template <class K, class T>
struct Place {
  using Real = typename K::Real;
  using P = Precision<Real>;
  decltype(K::octave(T{})) piece;
  T x, rate;  // from -1 to 1 within the piece, and how fast that moves

  NET_FUNCTION Place(T t) {
    const T none{}, within = t < 0 ? none : t < P::kSettled ? t : none + P::kSettled;
    const auto own = K::octave(within), last = own - own + (P::kEndOctave - 1), first = own - own + P::kFirstOctave;
    const auto octave = own < first ? first : own < last ? own : last;
    const T per_time = K::power_of_two(1 - octave);
    piece = own < first ? own - own : octave - first + 1;
    x = within * per_time - (own < first ? none + 1 : none + 3), rate = t == within ? per_time : none;
  }
};

// The table of weights.py: the frequencies, the weights with a piece in each lane, and then with a frequency in each.
template <class K>
struct Weights {
  using Real = typename K::Real;
  using Lanes = Phasors<typename K::V>;
  static constexpr int kPowers = Precision<Real>::kDegree + 1, kBlock = 2 * kPowers * K::kLanes;
  const Real* table;

  NET_FUNCTION typename K::V omegas() const { return K::load(table); }
  NET_FUNCTION const Real* of_frequency(int lane) const { return table + K::kLanes + kBlock * lane; }
  static NET_FUNCTION Real dot(const Lanes& a, const Lanes& b) { return K::sum(a.re * b.re - a.im * b.im); }

  // Their product with a lag has Curve::behind as its real part.
  NET_FUNCTION Lanes behind(Real t, Real ramp) const {
    if (ramp < Precision<Real>::kStepLike * t) return area<true>(t - ramp / 2);
    return (t > ramp ? area<false>(t) - area<false>(t - ramp) : area<false>(t)).times(1 / ramp);
  }

  template <bool IsRate>
  NET_FUNCTION Lanes area(Real t) const {
    const Place<K, Real> at(t);
    const Real* next = of_frequency(K::kLanes + at.piece);
    Lanes value = {K::load(next), K::load(next + K::kLanes)}, slope{};
    for (int power = 1; power < kPowers; ++power) {
      next += 2 * K::kLanes, slope = slope.times(at.x) + value;
      value = value.times(at.x) + Lanes{K::load(next), K::load(next + K::kLanes)};
    }
    return IsRate ? slope.times(at.rate) : value;
  }
};

// How much later than the ramp a response reaches a level, and what its derivatives need.
template <class Real>
struct Crossing {
  Real lateness, time_per_share, by_ramp;  // the lateness is -1 if the crossing is too early for the unit
};

// One node's response in time, as the area between a step and the response to it.
// It answers for a time in each lane of the first half at once. The second half works on the ramp's end.
template <class K>
class Curve {
  using Real = typename K::Real;
  using V = typename K::V;
  using P = Precision<Real>;
  static constexpr int kPowers = P::kDegree + 1, kHalf = K::kLanes / 2;

 public:
  struct Point {
    V value, slope, earlier_slope;
  };

  NET_FUNCTION Curve(const Weights<K>& weights, const Phasors<V>& lag) : elmore_(K::lane(lag.re, 0)), powers_{} {
    for (int lane = 0; lane < K::kLanes; ++lane) {
      const Real re = K::lane(lag.re, lane), im = K::lane(lag.im, lane), *next = weights.of_frequency(lane);
      for (int power = 0; power < kPowers; ++power, next += 2 * K::kLanes)
        powers_[power] = powers_[power] + K::load(next) * re - K::load(next + K::kLanes) * im;
    }
  }

  // How far the response is behind the ramp at t, as a share of the swing, and the slopes of that and of its earlier
  // part.
  NET_FUNCTION Point behind(V t, Real ramp, Real per_ramp) const {
    const auto lane = K::lane_numbers(), now = lane & (kHalf - 1), then = lane | kHalf;
    const V none{}, own = K::permuted(t, now), as_a_step = P::kStepLike * own - ramp;
    const Place<K, V> at(as_a_step > 0 ? own - ramp / 2 : lane < kHalf ? own : own - ramp);
    V value = K::permuted(powers_[0], at.piece), slope = none, bend = none;
    for (int power = 1; power < kPowers; ++power)
      bend = bend * at.x + slope, slope = slope * at.x + value,
      value = value * at.x + K::permuted(powers_[power], at.piece);
    slope *= at.rate;
    // Every thread of a warp must take part in a shuffle, so none may stand under a condition.
    const V earlier_value = K::permuted(value, then), earlier_slope = K::permuted(slope, then);
    const V earlier = own > ramp ? earlier_value : none;
    return {as_a_step > 0 ? slope : (value - earlier) * per_ramp,
            as_a_step > 0 ? 2 * bend * at.rate * at.rate : (slope - earlier_slope) * per_ramp, earlier_slope};
  }

  // By Newton's method within a bracket, with one of the three levels in each of the first lanes.
  // In a finer unit, the weights hold only for the times that were too early before.
  NET_FUNCTION void cross(bool is_finer, Real ramp, const Real (&levels)[3], Crossing<Real> (&found)[3]) const {
    const auto lane = K::lane_numbers();
    const Real per_ramp = 1 / (ramp + Real(1e-30));
    const V none{}, level = lane < 1 ? none + levels[0] : lane < 2 ? none + levels[1] : none + levels[2];
    // A single pole's crossing, for a step and for a slow ramp, and in between a blend of both.
    const V of_a_step = level * (1 - level * (Real(0.5) - level / 32)) / (1 - level * (1 - level / 4));
    const V slowness = level * ramp / (elmore_ * of_a_step + Real(1e-12)), earliest = Real(kEarliest) - level * ramp;
    V next = elmore_ + elmore_ * (of_a_step - 1) / (1 + slowness * (1 + slowness / 2)), early = none,
      late = is_finer ? Real(kEarliest * kFiner) - level * ramp : none + P::kSettled;
    for (int step = 1;; ++step) {
      V at = (next - early) * (late - next) >= 0 ? next : (early + late) / 2;
      at = at > earliest ? at : earliest;
      const V t = level * ramp + at;
      const Point point = behind(t, ramp, per_ramp);
      const V short_of = point.value - (t < ramp ? at * per_ramp : 1 - level);
      const V rising = (t < ramp ? none + per_ramp : none) - point.slope, per_share = rising > 0 ? 1 / rising : none;
      const V change = rising > 0 ? short_of * per_share : none - 2 * P::kSettled,
              past = at == earliest ? -short_of : none - 1;
      const V open = past >= 0 ? none : (change < 0 ? -change : change) - P::kLastChange * at;
      const V moved = open > 0 ? short_of : none;
      early = moved > 0 ? at : early, late = moved < 0 ? at : late, next = past >= 0 ? early : at + change;
      if ((K::lane(open, 0) > 0) | (K::lane(open, 1) > 0) | (K::lane(open, 2) > 0) && step < kMostNewtonSteps) continue;
      const V after_the_ramp = (point.earlier_slope - point.value) * per_ramp * per_share - level;
      const V by_ramp = P::kStepLike * t > ramp ? Real(0.5) - level
                        : t < ramp              ? level * point.slope * per_share
                                                : after_the_ramp;
      const V lateness = past >= 0 ? none - 1 : open > 0 ? at : next;
      for (int which = 0; which < 3; ++which)
        found[which] = {K::lane(lateness, which), K::lane(per_share, which), K::lane(by_ramp, which)};
      return;
    }
  }

 private:
  Real elmore_;
  V powers_[kPowers];  // a piece in each lane
};

}  // namespace timing
