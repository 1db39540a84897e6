// An eliminated vertex stands for the clique of its neighbours, so the graph never grows. Degrees are bounded as
// by Amestoy, Davis and Duff, and scored by Rothberg and Eisenstat's approximate mean fill.
#include "minimum_fill.h"

#include <algorithm>
#include <cmath>
#include <vector>

namespace ekmor {
namespace {

constexpr int32_t kNone = -1;

struct Vertex {
  int64_t start;          // of its list: its cliques and then its neighbours or, once eliminated, its clique's members
  int32_t cliques = 0, length;
  int32_t weight = 1;     // the vertices that it stands for; zero once it is eliminated or merged
  int32_t degree;         // outside itself, by weight. Of a clique: the weight of its members
  int32_t seen = kNone;   // the last pivot that reached it
  int32_t outside = 0;    // of a clique: the weight that is not in that pivot's clique
  int32_t parent = kNone; // the clique that took this one in
  int32_t bucket = kNone, before = kNone, after = kNone;
  int32_t next_merged = kNone, last_merged;
};

class Graph {
 public:
  Graph(int32_t size, const int32_t* starts, const int32_t* neighbours)
      : v_(size), lists_(neighbours, neighbours + starts[size]), buckets_(size + 1, kNone),
        compared_(size, 0), left_(size) {
    for (int32_t i = 0; i < size; ++i) {
      v_[i].start = starts[i];
      v_[i].length = v_[i].degree = starts[i + 1] - starts[i];
      v_[i].last_merged = i;
      enqueue(i, 0);
    }
  }

  double order(int32_t* out) {
    std::vector<int32_t> pivots;
    double work = 0;
    while (const int32_t before = left_) {
      while (buckets_[lowest_] == kNone) ++lowest_;
      pivots.push_back(buckets_[lowest_]);
      eliminate(pivots.back());
      const double columns = before - left_, rows = v_[pivots.back()].degree;
      work += columns * (rows * rows + rows * columns + columns * columns / 3);
    }
    write_by_subtrees(pivots, out);
    return work;
  }

 private:
  void enqueue(int32_t i, double joined) {
    Vertex& vertex = v_[i];
    const double degree = vertex.degree, fill = degree * (degree - 1) - joined * (joined - 1);
    // The root keeps the buckets about as few as the degrees.
    vertex.bucket = std::min<double>(4 * std::sqrt(std::max(fill, 0.0) / vertex.weight), buckets_.size() - 1);
    vertex.before = kNone;
    vertex.after = buckets_[vertex.bucket];
    if (vertex.after != kNone) v_[vertex.after].before = i;
    buckets_[vertex.bucket] = i;
    lowest_ = std::min(lowest_, vertex.bucket);
  }

  void dequeue(const Vertex& vertex) {
    (vertex.before == kNone ? buckets_[vertex.bucket] : v_[vertex.before].after) = vertex.after;
    if (vertex.after != kNone) v_[vertex.after].before = vertex.before;
  }

  void eliminate(int32_t pivot) {
    dequeue(v_[pivot]);
    left_ -= v_[pivot].weight;
    v_[pivot].weight = 0;
    collect_members(pivot);
    measure_overlaps(pivot);
    keys_.clear();
    for (int32_t member : members_) shorten_list(member, pivot);
    merge_twins();

    Vertex& clique = v_[pivot];
    clique.start = lists_.size();
    clique.degree = 0;
    for (int32_t member : members_)
      if (v_[member].weight) lists_.push_back(member), clique.degree += v_[member].weight;
    clique.length = lists_.size() - clique.start;
    for (int32_t member : members_)
      if (Vertex& vertex = v_[member]; vertex.weight) {
        const int32_t joined = clique.degree - vertex.weight;
        vertex.degree = std::min<int64_t>(int64_t(vertex.degree) + joined, left_ - vertex.weight);
        enqueue(member, joined);
      }
  }

  void collect_members(int32_t pivot) {
    members_.clear();
    const auto add = [&](int64_t first, int64_t end) {
      for (int64_t at = first; at < end; ++at)
        if (Vertex& vertex = v_[lists_[at]]; vertex.weight && vertex.seen != pivot) {
          vertex.seen = pivot;
          dequeue(vertex);
          members_.push_back(lists_[at]);
        }
    };
    const Vertex& own = v_[pivot];
    for (int64_t at = own.start; at < own.start + own.cliques; ++at)
      if (Vertex& clique = v_[lists_[at]]; clique.parent == kNone) {
        add(clique.start, clique.start + clique.length);
        clique.parent = pivot;
      }
    add(own.start + own.cliques, own.start + own.length);
  }

  void measure_overlaps(int32_t pivot) {
    for (int32_t member : members_) {
      const Vertex& vertex = v_[member];
      for (int64_t at = vertex.start; at < vertex.start + vertex.cliques; ++at) {
        Vertex& clique = v_[lists_[at]];
        if (clique.seen != pivot) clique.seen = pivot, clique.outside = clique.degree;
        clique.outside -= vertex.weight;
      }
    }
  }

  // Drops what the pivot's clique covers. That frees a place for it: the member reached the pivot through its list.
  void shorten_list(int32_t member, int32_t pivot) {
    Vertex& vertex = v_[member];
    int32_t *const list = &lists_[vertex.start], cliques = 0;
    int64_t outside = 0;
    uint32_t hash = 0;
    for (int32_t at = 0; at < vertex.cliques; ++at) {
      Vertex& clique = v_[list[at]];
      if (clique.parent != kNone) continue;
      if (!clique.outside) clique.parent = pivot;
      else outside += clique.outside, hash += list[cliques++] = list[at];
    }
    int32_t length = cliques;
    for (int32_t at = vertex.cliques; at < vertex.length; ++at)
      if (const Vertex& neighbour = v_[list[at]]; neighbour.weight && neighbour.seen != pivot)
        outside += neighbour.weight, hash += list[length++] = list[at];
    if (!length) {
      // It has no neighbours but the pivot's, so it goes with the pivot for free.
      left_ -= vertex.weight;
      return attach(member, pivot);
    }
    list[length] = list[cliques];
    list[cliques] = pivot;
    vertex.cliques = cliques + 1, vertex.length = length + 1;
    vertex.degree = std::min<int64_t>(vertex.degree, outside);
    keys_.push_back(uint64_t(hash) << 32 | uint32_t(member));
  }

  void attach(int32_t follower, int32_t leader) {
    v_[v_[leader].last_merged].next_merged = follower;
    v_[leader].last_merged = v_[follower].last_merged;
    v_[follower].weight = 0;
  }

  // Members with the same list are one vertex from here on.
  void merge_twins() {
    std::sort(keys_.begin(), keys_.end());
    for (size_t one = 0; one + 1 < keys_.size(); ++one) {
      Vertex& leader = v_[uint32_t(keys_[one])];
      if (!leader.weight || (keys_[one] ^ keys_[one + 1]) >> 32) continue;
      ++comparison_;
      for (int32_t at = 0; at < leader.length; ++at) compared_[lists_[leader.start + at]] = comparison_;
      for (size_t other = one + 1; other < keys_.size() && !((keys_[one] ^ keys_[other]) >> 32); ++other) {
        const Vertex& twin = v_[uint32_t(keys_[other])];
        const int32_t* list = &lists_[twin.start];
        if (twin.weight && twin.length == leader.length &&
            std::all_of(list, list + twin.length, [this](int32_t i) { return compared_[i] == comparison_; })) {
          leader.weight += twin.weight;
          attach(uint32_t(keys_[other]), uint32_t(keys_[one]));
        }
      }
    }
  }

  // A subtree in one run stays in the cache, and the last child's columns can share a block with its parent's.
  void write_by_subtrees(const std::vector<int32_t>& pivots, int32_t* out) const {
    std::vector<int32_t> own(v_.size(), 0), total(v_.size(), 0), end(v_.size());
    for (int32_t pivot : pivots) {
      for (int32_t i = pivot; i != kNone; i = v_[i].next_merged) ++own[pivot];
      total[pivot] += own[pivot];
      if (v_[pivot].parent != kNone) total[v_[pivot].parent] += total[pivot];
    }
    int32_t roots_end = v_.size();
    for (auto pivot = pivots.rbegin(); pivot != pivots.rend(); ++pivot) {
      int32_t& room = v_[*pivot].parent == kNone ? roots_end : end[v_[*pivot].parent];
      int32_t at = end[*pivot] = room - own[*pivot];
      room -= total[*pivot];
      for (int32_t i = *pivot; i != kNone; i = v_[i].next_merged) out[at++] = i;
    }
  }

  std::vector<Vertex> v_;
  std::vector<int32_t> lists_, buckets_, members_;
  std::vector<uint64_t> keys_, compared_;
  uint64_t comparison_ = 0;
  int32_t left_, lowest_ = 0;
};

}  // namespace

double minimum_fill_order(int32_t size, const int32_t* starts, const int32_t* neighbours, int32_t* order) {
  return Graph(size, starts, neighbours).order(order);
}

}  // namespace ekmor
