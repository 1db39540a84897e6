// Large arrays are faster in huge pages: fewer faults to fill them, and fewer misses to read them.
#pragma once
#include <cstddef>
#include <cstdint>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace ekmor {

#if defined(MADV_HUGEPAGE) && defined(MADV_FREE)
inline void advise(void* start, size_t bytes, int advice) {
  constexpr uintptr_t kHuge = 2 << 20;
  const uintptr_t first = (reinterpret_cast<uintptr_t>(start) + kHuge - 1) / kHuge * kHuge;
  const uintptr_t end = (reinterpret_cast<uintptr_t>(start) + bytes) / kHuge * kHuge;
  if (first < end) madvise(reinterpret_cast<void*>(first), end - first, advice);
}

// Before the memory is first touched.
inline void prefer_huge_pages(void* start, size_t bytes) { advise(start, bytes, MADV_HUGEPAGE); }

// Until it is written again, the system may take the memory back if it runs short.
inline void allow_reclaiming(void* start, size_t bytes) { advise(start, bytes, MADV_FREE); }
#else
inline void prefer_huge_pages(void*, size_t) {}
inline void allow_reclaiming(void*, size_t) {}
#endif

}  // namespace ekmor
