// Connected components by union-find, straight from a list of edges.
#pragma once
#include <cstdint>

namespace ekmor {

// Numbers the components by their lowest vertices. False if an edge has an end that is no vertex.
inline bool label_components(const int32_t* first, const int32_t* second, int64_t edges, int32_t* labels,
                             int32_t size) {
  int32_t* parent = labels;
  for (int32_t vertex = 0; vertex < size; ++vertex) parent[vertex] = vertex;
  const auto root = [parent](int32_t vertex) {
    while (parent[vertex] != vertex) vertex = parent[vertex] = parent[parent[vertex]];
    return vertex;
  };
  for (int64_t edge = 0; edge < edges; ++edge) {
    if (uint32_t(first[edge]) >= uint32_t(size) || uint32_t(second[edge]) >= uint32_t(size)) return false;
    const int32_t a = root(first[edge]), b = root(second[edge]);
    parent[a < b ? b : a] = a < b ? a : b;
  }
  // A parent is lower than its child, so it has its label by the time the child asks.
  for (int32_t vertex = 0, count = 0; vertex < size; ++vertex)
    labels[vertex] = parent[vertex] == vertex ? count++ : labels[parent[vertex]];
  return true;
}

}  // namespace ekmor
