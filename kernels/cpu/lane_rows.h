// The rows of a panel in vector registers. Private to lanes.cpp.
#pragma once
#include "lanes.h"
#include "vector_width.h"

namespace ekmor {
namespace {

constexpr int kLanes = kVectorBytes / sizeof(double);
#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 16;
#endif

typedef double Vector __attribute__((vector_size(8 * kLanes), aligned(8), may_alias));
#define INLINE inline __attribute__((always_inline))
#if defined(__x86_64__)
// Or the compiler loads it again for each use.
#define IN_REGISTER(vector) asm("" : "+v"(vector))
#else
#define IN_REGISTER(vector)
#endif
#define UNROLL _Pragma("GCC unroll 8")

INLINE Vector& at(double* p) { return *reinterpret_cast<Vector*>(p); }
INLINE const Vector& at(const double* p) { return *reinterpret_cast<const Vector*>(p); }

// Into the second-level cache, `ahead` doubles on. The processor's own prefetcher stops at each page and each jump.
INLINE void prefetch(const double* p, int64_t ahead) {
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(p) + ahead * sizeof(double)), 0, 2);
}
constexpr int64_t kValuesAhead = 1024, kRowsAhead = 48;

// The part of a panel's row that is worked on in registers.
template <int N>
struct Real {
  static constexpr int kScalar = 1, kSpan = N * kLanes;
  static INLINE int64_t offset(int64_t lane) { return lane; }
  Vector v[N];
  INLINE void load(const double* p) { UNROLL for (int i = 0; i < N; ++i) v[i] = at(p + i * kLanes); }
  INLINE void store(double* p) const { UNROLL for (int i = 0; i < N; ++i) at(p + i * kLanes) = v[i]; }
  static INLINE void expect(const double* p, int64_t ahead) {
    UNROLL for (int i = 0; i < kSpan; i += 8) prefetch(p + i, ahead);
  }
  INLINE void add_to(double* p) const { UNROLL for (int i = 0; i < N; ++i) at(p + i * kLanes) += v[i]; }
  INLINE void subtract(const double* s, const Real& x) { UNROLL for (int i = 0; i < N; ++i) v[i] -= *s * x.v[i]; }
  INLINE void add(const double* s, const Real& x) { UNROLL for (int i = 0; i < N; ++i) v[i] += *s * x.v[i]; }
  INLINE void subtract(const Real& a, const Real& b) { UNROLL for (int i = 0; i < N; ++i) v[i] -= a.v[i] * b.v[i]; }
  INLINE void add(const Real& a, const Real& b) { UNROLL for (int i = 0; i < N; ++i) v[i] += a.v[i] * b.v[i]; }
  INLINE void scale(const double* s) { UNROLL for (int i = 0; i < N; ++i) v[i] *= *s; }
  // rows[k] -= s[k * stride] x. Only one vector of x is in a register at a time.
  template <int Count>
  static INLINE void subtract_from(Real (&rows)[Count], const double* s, int stride, const double* x) {
    UNROLL for (int i = 0; i < N; ++i) {
      Vector part = at(x + i * kLanes);
      IN_REGISTER(part);
      UNROLL for (int k = 0; k < Count; ++k) rows[k].v[i] -= s[k * stride] * part;
    }
  }
};

struct Complex {
  static constexpr int kScalar = 2, kSpan = 2 * kLanes;
  static INLINE int64_t offset(int64_t lane) { return lane / 16 * 16 + lane % 16 / 2; }
  Vector re, im;
  INLINE void load(const double* p) { re = at(p), im = at(p + 8); }
  INLINE void store(double* p) const { at(p) = re, at(p + 8) = im; }
  INLINE void add_to(double* p) const { at(p) += re, at(p + 8) += im; }
  static INLINE void expect(const double* p, int64_t ahead) { prefetch(p, ahead), prefetch(p + 8, ahead); }
  INLINE void subtract(const double* s, const Complex& x) {
    re = re - s[0] * x.re + s[1] * x.im;
    im = im - s[0] * x.im - s[1] * x.re;
  }
  INLINE void scale(const double* s) {
    const Vector real = s[0] * re - s[1] * im;
    im = s[0] * im + s[1] * re;
    re = real;
  }
  template <int Count>
  static INLINE void subtract_from(Complex (&rows)[Count], const double* s, int stride, const double* x) {
    Complex source;
    source.load(x);
    UNROLL for (int k = 0; k < Count; ++k) rows[k].subtract(s + k * stride * kScalar, source);
  }
};

INLINE bool is_zero(const double* x, int64_t size) {
  typedef uint64_t Word __attribute__((may_alias));
  typedef uint64_t Bits __attribute__((vector_size(8 * kLanes), aligned(8), may_alias));
  if (*reinterpret_cast<const Word*>(x) << 1) return false;
  Bits lanes = {};
  for (int64_t at = 0; at < size; at += kLanes) lanes |= *reinterpret_cast<const Bits*>(x + at);
  uint64_t any = 0;
  UNROLL for (int i = 0; i < kLanes; ++i) any |= lanes[i];
  return !(any << 1);
}

}  // namespace
}  // namespace ekmor
