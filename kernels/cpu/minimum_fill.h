// A greedy elimination order: next comes the vertex that seems to add the least fill.
#pragma once
#include <cstdint>

namespace ekmor {

// For a symmetric graph without loops. Each subtree of the elimination tree is one run of `order`.
// Returns the work of factoring: about the sum of the squares of the factor's column lengths.
double minimum_fill_order(int32_t size, const int32_t* starts, const int32_t* neighbours, int32_t* order);

}  // namespace ekmor
