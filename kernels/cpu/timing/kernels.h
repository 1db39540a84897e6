// The timing kernels of one instruction set.
#pragma once
#include "../../nets/driven.h"
#include "../../timing/forest.h"
#include "../../timing/plan.h"

namespace timing {

template <class Real>
struct TimingKernels {
  Offset tree_bytes_a_node;
  Offset (*room_bytes)(const Room&);
  // Forward, or backward if there is a `by`. Says whether the values were sound.
  bool (*time_tree)(const Forest&, Offset net, Offset condition, char* work, const Real* table, Real low, Real high,
                    const Values<Real>& values, Real* kept, const Values<Real>* by);
  // One stage for one net. False if the room was too small.
  bool (*run_stage)(int stage, Offset net, const Plan&, const Drive&, const Answers&, const Room&, const Real* table);
};

struct KernelsOfAnIsa {
  TimingKernels<float> single;
  TimingKernels<double> full;
  // Some nets of about one size, through their models. `room_for` gives so many bytes, which start a cache line.
  void (*time_models)(const Offset* chosen, Offset count, const nets::DrivenModels&, void* (*room_for)(size_t));
};

// `isa` is the name of the lane kernels that are in use.
const KernelsOfAnIsa& kernels_for(const char* isa);

template <class Real>
const TimingKernels<Real>& kernels_for(const char* isa) {
  if constexpr (sizeof(Real) == 4)
    return kernels_for(isa).single;
  else
    return kernels_for(isa).full;
}

}  // namespace timing
