// What one net's model answers: its admittance at any frequency, and its pins' delays and slews.
#pragma once
#include "modes.h"

namespace nets {

// An ideal driver is one that is this many times stronger than its wire, and than one ohm.
constexpr double kIdealDriver = 1e7;
constexpr double kHoldingSiemens = 1e-6;
// Newton's next step would be the square of this share. After so many time constants, a mode has left less than that.
constexpr double kLastChange = 1e-5, kSettledTaus = 25;
constexpr int kMostSteps = 100;  // of the search for a crossing, which needs about six

// `out` is [frequency][pair of ports][real, imaginary], and has `pairs` pairs for each frequency.
template <class Team>
NET_FUNCTION void respond_net(Offset at, Vector<Team>, const Offset* port_offsets, const Offset* pair_offsets,
                              const Offset* pole_offsets, const Offset* residue_offsets, const double* conductances,
                              const double* capacitances, const double* poles, const double* residues,
                              const double* omegas, int frequencies, Offset pairs, double* out) {
  const int p = int(port_offsets[at + 1] - port_offsets[at]);
  for (int frequency = 0; frequency < frequencies; ++frequency) {
    const double omega = omegas[frequency];
    double* Y = out + 2 * (frequency * pairs + pair_offsets[at]);
    for (int pair = 0; pair < p * p; ++pair)
      Y[2 * pair] = conductances[pair_offsets[at] + pair], Y[2 * pair + 1] = omega * capacitances[pair_offsets[at] + pair];
    const double* r = residues + residue_offsets[at];
    for (Offset mode = pole_offsets[at]; mode < pole_offsets[at + 1]; ++mode, r += p) {
      const double lag = -omega / poles[mode], real = -lag * lag / (poles[mode] * (1 + lag * lag));
      for (int i = 0; i < p; ++i)
        for (int j = 0; j < p; ++j)
          Y[2 * (i * p + j)] += real * r[i] * r[j], Y[2 * (i * p + j) + 1] -= lag * real * r[i] * r[j];
    }
  }
}

// One port's response to a ramp. `shares` are its modes' parts of the final value.
template <class Team>
struct Edge {
  const Network<Team>& net;
  Vector<Team> shares, rates, charged;  // the last is the share of each mode that the whole ramp leaves to decay
  double ramp, elmore, spread;

  NET_FUNCTION double crossing(double level) const {
    const auto taus = net.time_constants();
    // A single pole's crossing, for a step and for a slow ramp, and in between a blend of both.
    const double of_a_step = level * (1 - level * (0.5 - level / 32)) / (1 - level * (1 - level / 4));
    const double slowness = level * ramp / (elmore * of_a_step), per_ramp = 1 / ramp;
    double t = level * ramp + elmore + elmore * (of_a_step - 1) / (1 + slowness * (1 + slowness / 2));
    // Each mode's tail is under tau / t, which bounds the crossing.
    double early = 0, late = ramp + spread / (1 - level);
    for (int step = 0; step < kMostSteps && late > 0; ++step) {
      t = t > early && t < late ? t : (early + late) / 2;
      const bool is_rising = t < ramp;
      double value = is_rising ? t * per_ramp : 1, slope = is_rising ? per_ramp : 0;
      for (int mode = net.ports; mode < net.size; ++mode) {
        const double age = (is_rising ? t : t - ramp) * rates[mode];
        const double left = age < kSettledTaus ? exp(-age) : 0;
        if (is_rising) {
          // Early in a mode's rise, the difference would be all rounding.
          const double risen = age < kLastChange ? age * (1 - age / 2) : 1 - left;
          value -= shares[mode] * risen * taus[mode] * per_ramp, slope -= shares[mode] * left * per_ramp;
        } else if (left) {
          value -= shares[mode] * left * charged[mode], slope += shares[mode] * left * charged[mode] * rates[mode];
        }
      }
      if (value < level) early = t;
      else late = t;
      const double change = (level - value) / slope;
      if (fabs(change) < kLastChange * t) return t + change;
      t += change;
    }
    return late;
  }
};

// The net with its driver and loads is a network of its own. Its first nodes are only probes, one for each port.
template <class Team>
NET_FUNCTION void time_net(Offset at, Vector<Team> work, const Offset* port_offsets, const Offset* pair_offsets,
                           const Offset* pole_offsets, const Offset* residue_offsets, const double* conductances,
                           const double* capacitances, const double* poles, const double* residues,
                           const Offset* pin_offsets, const int* pin_ports, const int* drivers,
                           const double* driver_ohms, const double* input_slews, const double* loads, double low,
                           double high, double* delays, double* slews) {
  const int p = int(port_offsets[at + 1] - port_offsets[at]), modes = int(pole_offsets[at + 1] - pole_offsets[at]);
  const Network<Team> net = {work, 2 * p + modes, p};
  const double *G = conductances + pair_offsets[at], *C = capacitances + pair_offsets[at];
  for (int entry = 0; entry < 2 * net.size * net.size; ++entry) net.G(0)[entry] = 0;
  for (int i = 0; i < p; ++i) {
    double leak = 0;
    for (int j = 0; j < p; ++j) leak += G[i * p + j], net.G(p + i)[p + j] = -G[i * p + j], net.C(p + i)[p + j] = C[i * p + j];
    net.G(p + i)[p + i] = leak > p * kRounding * G[i * p + i] ? leak : 0;
    net.C(p + i)[i] = net.C(i)[p + i] = 1;
  }
  for (int mode = 0; mode < modes; ++mode) {
    const double tau = -1 / poles[pole_offsets[at] + mode], *r = residues + residue_offsets[at] + mode * p;
    const int node = 2 * p + mode;
    net.G(node)[node] = 1, net.C(node)[node] = tau;
    for (int i = 0; i < p; ++i) net.C(node)[p + i] = net.C(p + i)[node] = r[i] * tau * sqrt(tau);
  }
  for (Offset pin = pin_offsets[at]; pin < pin_offsets[at + 1]; ++pin)
    net.C(p + pin_ports[pin])[p + pin_ports[pin]] += loads[pin];
  const int driver = pin_ports[pin_offsets[at] + drivers[at]];
  const double ideal = kIdealDriver * (G[driver * p + driver] > 1 ? G[driver * p + driver] : 1);
  net.G(p + driver)[p + driver] += driver_ohms[at] > 0 ? 1 / driver_ohms[at] : ideal;
  // Ports that no resistor joins to the driver are held, and their pins keep their NaN.
  const auto is_reached = net.scratch(0);
  for (int i = 0; i < p; ++i) is_reached[i] = i == driver;
  for (bool has_grown = true; has_grown;) {
    has_grown = false;
    for (int i = 0; i < p; ++i)
      for (int j = 0; j < p && !is_reached[i]; ++j)
        if (is_reached[j] && G[i * p + j] != 0) is_reached[i] = has_grown = true;
  }
  for (int i = 0; i < p; ++i) net.G(p + i)[p + i] += is_reached[i] ? 0 : kHoldingSiemens;
  for (Offset pin = pin_offsets[at]; pin < pin_offsets[at + 1]; ++pin)
    if (is_reached[pin_ports[pin]]) slews[pin] = 0;
  if (!decompose(net)) return;
  const double ramp = input_slews[at] / (high - low);
  const auto taus = net.time_constants(), shares = net.scratch(1), rates = net.scratch(2), charged = net.scratch(3);
  for (int mode = p; mode < net.size; ++mode) {
    taus[mode] = taus[mode] > 0 ? taus[mode] : 0, rates[mode] = 1 / taus[mode];
    const double length = ramp * rates[mode];
    charged[mode] = length > kSettledTaus ? 1 / length : length > 0 ? -expm1(-length) / length : 1;
  }
  for (Offset pin = pin_offsets[at]; pin < pin_offsets[at + 1]; ++pin) {
    double settled = 0;
    for (int mode = p; mode < net.size; ++mode) settled += shares[mode] = net.C(mode)[pin_ports[pin]] * net.C(mode)[driver];
    if (!(settled > 0) || slews[pin] != 0) continue;
    Edge<Team> edge = {net, shares, rates, charged, ramp, 0, 0};
    for (int mode = p; mode < net.size; ++mode) {
      shares[mode] *= 1 / settled;
      edge.elmore += shares[mode] * taus[mode], edge.spread += fabs(shares[mode]) * taus[mode];
    }
    double start = 0;
    for (int which = 0; which < 3; ++which) {
      const double t = edge.crossing(which == 0 ? low : which == 1 ? high : 0.5);
      if (which == 0) start = t;
      else if (which == 1) slews[pin] = t - start;
      else delays[pin] = t - ramp / 2;
    }
  }
}

}  // namespace nets
