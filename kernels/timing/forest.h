// The arrays of many RC trees.
#pragma once
#include "../nets/portable.h"

namespace timing {

using nets::Offset;

// As Forest in _nets/timing/forest.py. Within a net, parents come before their children, and numbers are the net's own.
struct Forest {
  const int *node_offsets, *nodes, *parents, *sink_offsets, *sinks, *sink_places;
  Offset net_count, node_count, sink_count, conditions;
};

// By condition, and then by node, by net or by sink. `pis` has a further first axis, for near, resistance and far.
template <class Real>
struct Values {
  Real *ohms, *farads, *input_slews, *delays, *slews, *pis;
};

}  // namespace timing
