// The modes of a small RC network, by congruence. The CPU and the GPU compile this same arithmetic, so it uses no
// library. A team does one network: one thread, or on a GPU a block of them. Its first thread leads.
#pragma once
#include "portable.h"

namespace nets {

constexpr double kRounding = 2.2e-16;
constexpr int kMostSweeps = 60;  // of the QL iteration for one eigenvalue, which needs about two

// On a GPU, the numbers of neighbouring threads are interleaved at this stride, so that a warp reads whole lines.
template <int Stride>
struct OneThread {
  static constexpr int kStride = Stride;
  static constexpr bool kIsAlone = true;
  static NET_FUNCTION int rank() { return 0; }
  static NET_FUNCTION int size() { return 1; }
  static NET_FUNCTION void meet() {}
  static NET_FUNCTION int leaders(int value) { return value; }  // all meet, and get the leader's value
};

// A loop whose turns the team shares.
#define NET_SHARED(at, first, end) for (int at = (first) + Team::rank(); at < (end); at += Team::size())

template <class Team>
struct Vector {
  double* first;
  NET_FUNCTION double& operator[](int at) const { return first[Offset(at) * Team::kStride]; }
  NET_FUNCTION Vector from(int at) const { return {first + Offset(at) * Team::kStride}; }
};

NET_FUNCTION constexpr Offset workspace_size(Offset nodes) { return 2 * nodes * nodes + 4 * nodes; }

// G holds the conductance between each two nodes, and on its diagonal each node's conductance to ground. Nothing is
// then ever subtracted from it. C is the nodal capacitance matrix. The first `ports` nodes stay.
template <class Team>
struct Network {
  using Row = Vector<Team>;
  Row work;
  int size, ports;

  NET_FUNCTION Row scratch(int index) const { return work.from(index * size); }
  NET_FUNCTION Row G(int row) const { return work.from((4 + row) * size); }
  NET_FUNCTION Row C(int row) const { return work.from((4 + size + row) * size); }
  // After `decompose`, the first `ports` entries of C(node) are how each mode couples to the ports.
  NET_FUNCTION Row time_constants() const { return scratch(0); }
};

template <class Team>
NET_FUNCTION void add_multiple(Vector<Team> to, double factor, Vector<Team> from, int count) {
  for (int at = 0; at < count; ++at) to[at] += factor * from[at];
}

// Replaces the star of resistors at `node` by a mesh. Its diagonal becomes the star's total, which is given back.
template <class Team>
NET_FUNCTION double star_to_mesh(const Network<Team>& net, int node, Vector<Team> degrees) {
  const auto star = net.G(node), neighbours = net.scratch(2);
  const double leak = star[node];
  int count = 0;
  for (int other = 0; other < net.size; ++other)
    if (other != node && star[other] != 0) neighbours[count++] = other, star[node] += star[other];
  for (int first = 0; first < count; ++first) {
    const int a = int(neighbours[first]);
    const auto row = net.G(a);
    const double share = star[a] / star[node];
    row[node] = 0, degrees[a] -= 1, row[a] += share * leak;
    for (int second = 0; second < count; ++second) {
      const int b = int(neighbours[second]);
      if (a == b) continue;
      degrees[a] += row[b] == 0;
      row[b] += star[a] * star[b] / star[node];
    }
  }
  return star[node];
}

// Eliminates the inner nodes from G, those with the fewest neighbours first, so that a tree takes little work.
// It fails if one of them has no path to a port or to ground.
template <class Team>
NET_FUNCTION bool eliminate(const Network<Team>& net, Vector<Team> order) {
  const auto degrees = net.scratch(1);
  NET_SHARED(node, 0, net.size) {
    int degree = 0;
    for (int other = 0; other < net.size; ++other) degree += other != node && net.G(node)[other] != 0;
    degrees[node] = degree, order[node] = node;
  }
  Team::meet();
  bool is_regular = true;
  for (int step = net.ports; !Team::rank() && is_regular && step < net.size; ++step) {
    int best = step;
    for (int at = step + 1; at < net.size; ++at)
      if (degrees[int(order[at])] < degrees[int(order[best])]) best = at;
    const int node = int(order[best]);
    order[best] = order[step], order[step] = node;
    is_regular = star_to_mesh(net, node, degrees) > 0;
  }
  return Team::leaders(is_regular);
}

// Does to the rows of C what the elimination did to those of G, and scales each inner node to one siemens.
template <class Team>
NET_FUNCTION void follow_elimination(const Network<Team>& net, Vector<Team> order) {
  for (int step = net.ports; step < net.size; ++step) {
    const int node = int(order[step]);
    const auto star = net.G(node), row = net.C(node);
    for (int other = 0; other < net.size; ++other) {
      if (other == node || star[other] == 0) continue;
      const double share = star[other] / star[node];
      NET_SHARED(at, 0, net.size) net.C(other)[at] += share * row[at];
    }
    const double scale = 1 / sqrt(star[node]);
    NET_SHARED(at, 0, net.size) row[at] *= scale;
  }
  Team::meet();
}

// The product of v with the inner nodes before `last`, from their lower triangle, and with the ports' columns.
template <class Team>
NET_FUNCTION void multiply(const Network<Team>& net, int last, Vector<Team> v, Vector<Team> image,
                           Vector<Team> overlap) {
  const int p = net.ports;
  if constexpr (Team::kIsAlone) {
    // Each entry is read once.
    for (int at = 0; at < p; ++at) overlap[at] = 0;
    for (int i = p; i < last; ++i) {
      const auto row = net.C(i);
      const double own = v[i];
      double sum = row[i] * own;
      NET_SUM(sum)
      for (int j = p; j < i; ++j) sum += row[j] * v[j], image[j] += row[j] * own;
      image[i] = sum;
      add_multiple(overlap, own, row, p);
    }
  } else {
    NET_SHARED(j, 0, last) {
      double sum = 0;
      for (int i = p; i < last; ++i) sum += (i < j ? net.C(j)[i] : net.C(i)[j]) * v[i];
      (j < p ? overlap : image)[j] = sum;
    }
    Team::meet();
  }
}

// Householder's reflections make the inner nodes' lower triangle of C tridiagonal. The ports' columns follow.
template <class Team>
NET_FUNCTION void tridiagonalize(const Network<Team>& net, Vector<Team> diagonal, Vector<Team> beside) {
  const int p = net.ports;
  const auto image = net.scratch(2), overlap = net.scratch(3);
  for (int last = net.size - 1; last >= p; --last) {
    const auto v = net.C(last);
    if (!Team::rank()) diagonal[last] = v[last];
    if (last == p) break;
    double rest = 0;
    NET_SUM(rest)
    for (int at = p; at < last - 1; ++at) rest += v[at] * v[at];
    const double nearest = v[last - 1], length = sqrt(rest + nearest * nearest), kept = nearest > 0 ? -length : length;
    if (!Team::rank()) beside[last - 1] = rest == 0 ? nearest : kept;
    if (rest == 0) continue;
    const double inverse = 1 / (length * length - nearest * kept);
    Team::meet();
    if (!Team::rank()) v[last - 1] -= kept;
    Team::meet();
    multiply(net, last, v, image, overlap);
    double along = 0;
    for (int i = p; i < last; ++i) along += image[i] * v[i];
    Team::meet();
    NET_SHARED(i, p, last) image[i] = inverse * (image[i] - along * inverse / 2 * v[i]);
    Team::meet();
    for (int i = p; i < last; ++i) {
      const auto row = net.C(i);
      const double own = v[i], own_image = image[i], of_overlap = own * inverse;
      NET_SHARED(j, p, i + 1) row[j] -= own * image[j] + own_image * v[j];
      NET_SHARED(j, 0, p) row[j] -= of_overlap * overlap[j];
    }
    Team::meet();
  }
  Team::meet();
}

// One QL step with Wilkinson's shift, on the rows from `top` to `bottom`. Gives the last row that it has turned.
template <class Team>
NET_FUNCTION int ql_step(Vector<Team> d, Vector<Team> e, int top, int bottom, Vector<Team> cosines,
                         Vector<Team> sines) {
  const double gap = (d[top + 1] - d[top]) / (2 * e[top]), root = sqrt(gap * gap + 1);
  double g = d[bottom] - d[top] + e[top] / (gap + (gap < 0 ? -root : root)), sine = 1, cosine = 1, moved = 0;
  for (int i = bottom - 1; i >= top; --i) {
    const double f = sine * e[i], b = cosine * e[i], length = sqrt(f * f + g * g);
    e[i + 1] = length;
    if (length == 0) {
      d[i + 1] -= moved, e[bottom] = 0;
      return i + 1;
    }
    sines[i] = sine = f / length, cosines[i] = cosine = g / length, g = d[i + 1] - moved;
    const double r = (d[i] - g) * sine + 2 * cosine * b;
    moved = sine * r, d[i + 1] = g + moved, g = cosine * r - b;
  }
  d[top] -= moved, e[top] = g, e[bottom] = 0;
  return top;
}

template <class Team>
NET_FUNCTION bool diagonalize(const Network<Team>& net, Vector<Team> d, Vector<Team> e) {
  const auto cosines = net.scratch(2), sines = net.scratch(3);
  double largest = 0;
  for (int at = net.ports; at < net.size; ++at) largest = fabs(d[at]) > largest ? fabs(d[at]) : largest;
  for (int top = net.ports; top < net.size; ++top)
    for (int sweep = 0;; ++sweep) {
      int bottom = top;
      while (bottom < net.size - 1 && !(fabs(e[bottom]) <= kRounding * largest)) ++bottom;
      Team::meet();
      if (bottom == top) break;
      if (sweep == kMostSweeps) return false;
      const int turned = Team::leaders(Team::rank() ? 0 : ql_step(d, e, top, bottom, cosines, sines));
      for (int i = bottom - 1; i >= turned; --i) {
        const auto upper = net.C(i), lower = net.C(i + 1);
        const double cosine = cosines[i], sine = sines[i];
        NET_SHARED(at, 0, net.ports) {
          const double x = upper[at], y = lower[at];
          upper[at] = cosine * x - sine * y, lower[at] = sine * x + cosine * y;
        }
      }
    }
  return true;
}

// Afterwards the ports' admittance is G + s C - s^2 sum r r^T / (1 + s tau), where G and C are the ports' own corners,
// and each inner row of C begins with one mode's r.
template <class Team>
NET_FUNCTION bool decompose(const Network<Team>& net) {
  const auto order = net.scratch(3);
  if (!eliminate(net, order)) return false;
  follow_elimination(net, order);
  for (int i = 0; i < net.size; ++i)
    NET_SHARED(j, 0, i) {
      const double below = net.C(i)[j];
      net.C(i)[j] = net.C(j)[i], net.C(j)[i] = below;
    }
  Team::meet();
  follow_elimination(net, order);
  tridiagonalize(net, net.time_constants(), net.scratch(1));
  return diagonalize(net, net.time_constants(), net.scratch(1));
}

}  // namespace nets
