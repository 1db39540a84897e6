// The modes of nets' models with their drivers and loads attached, for a net in each lane.
//
// No step depends on a value, so the lanes of a vector, or the threads of a warp, stay together. A net with fewer ports
// or modes than its neighbours is filled up with some that hold no charge. `K` has the lanes' type V and its arithmetic.
#pragma once
#include "modes.h"

namespace nets {

// The arrays of _nets/flat.py.
struct DrivenModels {
  const Offset *port_offsets, *pair_offsets, *pole_offsets, *residue_offsets;
  const double *conductances, *capacitances, *poles, *residues;
  const Offset* pin_offsets;
  const int *pin_ports, *drivers;
  const double *driver_ohms, *input_slews, *loads;
  double low, high;
  double *delays, *slews;
};

// An ideal driver is one that is this many times stronger than its wire, and than one ohm.
constexpr double kIdealDriver = 1e7;
constexpr double kHoldingSiemens = 1e-6;

// The numbers of neighbouring threads may be interleaved, as in a Vector.
template <class K>
struct LaneRow {
  typename K::V* first;
  NET_FUNCTION typename K::V& operator[](int at) const { return first[Offset(at) * K::kStride]; }
  NET_FUNCTION LaneRow from(int at) const { return {first + Offset(at) * K::kStride}; }
};

// The unknowns are the ports' voltages and then the model's modes. After `decompose` they are the driven modes.
template <class K>
struct DrivenNets {
  using V = typename K::V;
  using Row = LaneRow<K>;
  static constexpr int kScratchRows = 5;
  Row work;
  int ports = 0, size = 0;

  NET_FUNCTION DrivenNets(Row room, const Offset* nets, const DrivenModels& all) : work(room) {
    int modes = 0;
    for (int lane = 0; lane < K::kLanes; ++lane) {
      const int own_ports = int(all.port_offsets[nets[lane] + 1] - all.port_offsets[nets[lane]]);
      const int own_modes = int(all.pole_offsets[nets[lane] + 1] - all.pole_offsets[nets[lane]]);
      ports = own_ports > ports ? own_ports : ports, modes = own_modes > modes ? own_modes : modes;
    }
    size = ports + modes;
  }

  // For one net, this is within the workspace_size of twice its ports plus its modes.
  NET_FUNCTION int numbers() const { return size * (ports + size + kScratchRows) + ports * (ports + 1); }
  // How an unknown shows at each port. Its row of C follows at once.
  NET_FUNCTION Row seen(int row) const { return work.from(row * (ports + size)); }
  NET_FUNCTION Row C(int row) const { return seen(row).from(ports); }
  NET_FUNCTION Row scratch(int index) const { return seen(size).from(index * size); }
  // As in a Network: the conductance between two ports, and on the diagonal that to ground.
  NET_FUNCTION Row G(int row) const { return scratch(kScratchRows).from(row * ports); }
  NET_FUNCTION Row is_reached() const { return G(ports); }
  NET_FUNCTION Row time_constants() const { return scratch(0); }

  NET_FUNCTION void stamp(const Offset* nets, const DrivenModels& all) const {
    const V none{};
    for (int at = 0; at < numbers(); ++at) work[at] = none;
    for (int port = 0; port < ports; ++port) seen(port)[port] = G(port)[port] = none + 1;
    for (int lane = 0; lane < K::kLanes; ++lane) stamp_lane(lane, nets[lane], all);
    // Ports that no resistor joins to the driver are held.
    for (bool has_grown = true; has_grown;) {
      V grown = none;
      for (int i = 0; i < ports; ++i) {
        V joined = none;
        for (int j = 0; j < ports; ++j) joined = G(i)[j] != 0 ? joined + is_reached()[j] : joined;
        joined = joined > 0 ? none + 1 : is_reached()[i];
        grown += joined - is_reached()[i], is_reached()[i] = joined;
      }
      has_grown = K::any(grown);
    }
    for (int port = 0; port < ports; ++port) G(port)[port] += (1 - is_reached()[port]) * kHoldingSiemens;
  }

  // A lane that fails gets time constants that are NaN.
  NET_FUNCTION void decompose() const {
    eliminate();
    tridiagonalize(time_constants(), scratch(1));
    diagonalize(time_constants(), scratch(1));
  }

 private:
  NET_FUNCTION void stamp_lane(int lane, Offset at, const DrivenModels& all) const {
    const int p = int(all.port_offsets[at + 1] - all.port_offsets[at]);
    const double *siemens = all.conductances + all.pair_offsets[at], *farads = all.capacitances + all.pair_offsets[at];
    auto own = [lane](V& lanes) -> double& { return K::lane(lanes, lane); };
    for (int i = 0; i < p; ++i) {
      double leak = 0;
      for (int j = 0; j < p; ++j)
        leak += siemens[i * p + j], own(G(i)[j]) = -siemens[i * p + j], own(C(i)[j]) = farads[i * p + j];
      own(G(i)[i]) = leak > p * kRounding * siemens[i * p + i] ? leak : 0;
    }
    const double* residue = all.residues + all.residue_offsets[at];
    for (int mode = 0; mode < all.pole_offsets[at + 1] - all.pole_offsets[at]; ++mode, residue += p) {
      const double tau = -1 / all.poles[all.pole_offsets[at] + mode], scale = tau * sqrt(tau);
      own(C(ports + mode)[ports + mode]) = tau;
      for (int i = 0; i < p; ++i) own(C(ports + mode)[i]) = own(C(i)[ports + mode]) = residue[i] * scale;
    }
    for (Offset pin = all.pin_offsets[at]; pin < all.pin_offsets[at + 1]; ++pin)
      own(C(all.pin_ports[pin])[all.pin_ports[pin]]) += all.loads[pin];
    const int driver = all.pin_ports[all.pin_offsets[at] + all.drivers[at]];
    const double wire = siemens[driver * p + driver], ohms = all.driver_ohms[at];
    own(G(driver)[driver]) += ohms > 0 ? 1 / ohms : kIdealDriver * (wire > 1 ? wire : 1);
    own(is_reached()[driver]) = 1;
  }

  // The congruence that turns G into the identity, from star to mesh, which never subtracts.
  NET_FUNCTION void eliminate() const {
    for (int node = 0; node < ports; ++node) {
      const Row star = G(node);
      V total{};
      for (int other = node; other < ports; ++other) total += star[other];
      const V per_total = 1 / total, scale = K::root(per_total);
      for (int other = node + 1; other < ports; ++other) {
        const V share = star[other] * per_total;
        G(other)[other] += share * star[node];
        for (int later = other + 1; later < ports; ++later) G(other)[later] += share * star[later];
        for (int at = 0; at < ports + size; ++at) seen(other)[at] += share * seen(node)[at];
        for (int row = 0; row < size; ++row) C(row)[other] += share * C(row)[node];
      }
      for (int at = 0; at < ports + size; ++at) seen(node)[at] *= scale;
      for (int row = 0; row < size; ++row) C(row)[node] *= scale;
    }
  }

  // By Householder's reflections, on the lower triangle.
  NET_FUNCTION void tridiagonalize(Row diagonal, Row beside) const {
    const Row image = scratch(2), overlap = scratch(3);
    const V none{};
    for (int last = size - 1; last > 1; --last) {
      const Row v = C(last);
      V rest = none, along = none;
      for (int at = 0; at < last - 1; ++at) rest += v[at] * v[at];
      const V nearest = v[last - 1], square = rest + nearest * nearest, length = K::root(square);
      const V kept = nearest > 0 ? -length : length, inverse = rest > 0 ? 1 / (square - nearest * kept) : none;
      diagonal[last] = v[last], beside[last - 1] = rest > 0 ? kept : nearest, v[last - 1] -= kept;
      for (int port = 0; port < ports; ++port) overlap[port] = none;
      for (int i = 0; i < last; ++i) {
        V sum = C(i)[i] * v[i];
        for (int j = 0; j < i; ++j) sum += C(i)[j] * v[j], image[j] += C(i)[j] * v[i];
        image[i] = sum;
        for (int port = 0; port < ports; ++port) overlap[port] += v[i] * seen(i)[port];
      }
      for (int i = 0; i < last; ++i) along += image[i] * v[i];
      for (int i = 0; i < last; ++i) image[i] = inverse * (image[i] - along * inverse / 2 * v[i]);
      for (int i = 0; i < last; ++i) {
        for (int j = 0; j <= i; ++j) C(i)[j] -= v[i] * image[j] + image[i] * v[j];
        for (int port = 0; port < ports; ++port) seen(i)[port] -= v[i] * inverse * overlap[port];
      }
    }
    if (size > 1) diagonal[1] = C(1)[1], beside[0] = C(1)[0];
    diagonal[0] = C(0)[0];
  }

  // By QL steps. Wilkinson's shift is explicit, so that a lane whose matrix has fallen apart needs no care.
  NET_FUNCTION void diagonalize(Row d, Row e) const {
    const V none{};
    V rounding = none, shifted = none;
    for (int at = 0; at < size; ++at) rounding = d[at] > rounding ? d[at] : rounding;
    rounding *= kRounding;
    for (int top = 0; top < size; ++top) {
      for (int sweep = 0; top < size - 1; ++sweep) {
        e[top] = e[top] * e[top] > rounding * rounding ? e[top] : none;
        if (!K::any(e[top])) break;
        if (sweep == kMostSweeps) e[top] = e[top] != 0 ? none + nan("") : none;
        const V gap = (d[top + 1] - d[top]) / 2, root = K::root(gap * gap + e[top] * e[top]);
        const V shift = e[top] != 0 ? d[top] - e[top] * e[top] / (gap < 0 ? gap - root : gap + root) : none;
        for (int at = top; at < size; ++at) d[at] -= shift;
        shifted += shift;
        ql_step(d, e, top);
      }
      d[top] += shifted;
    }
  }

  NET_FUNCTION void ql_step(Row d, Row e, int top) const {
    const V none{};
    V pivot = d[size - 1], cosine = none + 1, sine = none;
    for (int i = size - 2; i >= top; --i) {
      const V square = pivot * pivot + e[i] * e[i], length = K::root(square), per_length = length / square;
      const V turned = cosine * e[i], below = cosine * pivot;
      e[i + 1] = sine * length;
      sine = square > 0 ? e[i] * per_length : none, cosine = square > 0 ? pivot * per_length : none + 1;
      pivot = cosine * d[i] - sine * turned, d[i + 1] = below + sine * (cosine * turned + sine * d[i]);
      for (int port = 0; port < ports; ++port) {
        const V upper = seen(i)[port], lower = seen(i + 1)[port];
        seen(i)[port] = cosine * upper - sine * lower, seen(i + 1)[port] = sine * upper + cosine * lower;
      }
    }
    e[top] = sine * pivot, d[top] = cosine * pivot;
  }
};

}  // namespace nets
