// One net's admittance at any frequency, from its model.
#pragma once
#include "modes.h"

namespace nets {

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

}  // namespace nets
