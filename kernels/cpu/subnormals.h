// Responses decay exponentially away from a port, and x86 is many times slower on subnormal numbers.
#pragma once

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace ekmor {

// While one lives, its thread takes them as zero.
struct WithoutSubnormals {
#if defined(__x86_64__)
  unsigned saved = _mm_getcsr();
  WithoutSubnormals() { _mm_setcsr(saved | 0x8040); }
  ~WithoutSubnormals() { _mm_setcsr(saved); }
#endif
};

}  // namespace ekmor
