// Vectors as wide as the instruction set being compiled, on the vector extension of GCC and Clang.
#pragma once

#include <utility>

#include "kernels.hpp"

#define NDMD_INLINE inline __attribute__((always_inline))
#define NDMD_UNROLL _Pragma("GCC unroll 32")

namespace ndmd {
namespace {

#if defined(__AVX512F__)
constexpr int kLanes = 16, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kLanes = 8, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kLanes = 4, kRegisters = 32;
#else
constexpr int kLanes = 4, kRegisters = 16;
#endif
constexpr int kHalf = kLanes / 2;
constexpr double kPi = 3.14159265358979323846;

typedef float Vec __attribute__((vector_size(4 * kLanes)));
typedef float HalfVec __attribute__((vector_size(4 * kHalf)));
typedef double Real __attribute__((vector_size(8 * kHalf)));

template <class T>
constexpr int kPerVector = sizeof(Vec) / sizeof(T);

template <class T = Vec>
NDMD_INLINE T load(const float* from) {
  T value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}

// A store of floats, unlike a memcpy, tells the compiler that it changes no pointer or size.
NDMD_INLINE void store(float* to, Vec value) {
  typedef float Unaligned __attribute__((vector_size(sizeof(Vec)), aligned(4)));
  *reinterpret_cast<Unaligned*>(to) = value;
}
NDMD_INLINE void store(float* to, HalfVec value) {
  typedef float Unaligned __attribute__((vector_size(sizeof(HalfVec)), aligned(4)));
  *reinterpret_cast<Unaligned*>(to) = value;
}

NDMD_INLINE Real load(const double* from) { return load<Real>(reinterpret_cast<const float*>(from)); }
NDMD_INLINE void store(double* to, Real value) {
  typedef double Unaligned __attribute__((vector_size(sizeof(Real)), aligned(8)));
  *reinterpret_cast<Unaligned*>(to) = value;
}

template <class T>
NDMD_INLINE void copy(T* to, const T* from, Index count) {
  __builtin_memcpy(to, from, count * sizeof(T));
}
template <class T>
NDMD_INLINE void clear(T* to, Index count) {
  __builtin_memset(static_cast<void*>(to), 0, count * sizeof(T));
}
NDMD_INLINE void add_to(float* to, const float* from, Index count) {
  Index i = 0;
  for (; i + kLanes <= count; i += kLanes) store(to + i, load(to + i) + load(from + i));
  for (; i < count; ++i) to[i] += from[i];
}

constexpr Index smaller(Index a, Index b) { return a < b ? a : b; }
constexpr Index larger(Index a, Index b) { return a < b ? b : a; }
// For sizes. Many processors divide 64-bit numbers so slowly that it shows in the time of a small frame.
constexpr Index quotient(Index a, Index b) { return (a | b) >> 32 ? a / b : std::uint32_t(a) / std::uint32_t(b); }
constexpr Index ceil_div(Index a, Index b) { return quotient(a + b - 1, b); }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }
// Rows an odd number of cache lines apart spread over all the sets of a cache.
constexpr Index skewed_stride(Index floats) { return (ceil_div(floats, 16) | 1) * 16; }
// The length of the fewest, nearly equal pieces of at most `limit`.
constexpr Index even_piece(Index total, Index limit) {
  return total <= limit ? total : ceil_div(total, ceil_div(total, limit));
}

// Lane i of the result is lane Pick(i) of a and b laid end to end.
template <int (*Pick)(int), class T, int... Lane>
NDMD_INLINE T shuffle(T a, T b, std::integer_sequence<int, Lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pick(Lane)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Pick(Lane)...});
#endif
}
template <int (*Pick)(int), class T>
NDMD_INLINE T shuffle(T a, T b) {
  return shuffle<Pick>(a, b, std::make_integer_sequence<int, sizeof(T) / sizeof(float)>{});
}

constexpr int even_lane(int i) { return 2 * i; }
constexpr int odd_lane(int i) { return 2 * i + 1; }
constexpr int mirrored_lane(int i) { return kHalf - 1 - i; }
constexpr int low_then_high_lane(int i) { return i < kHalf ? i : kLanes + i; }
constexpr int high_then_low_lane(int i) { return kHalf + i; }

NDMD_INLINE Vec splat(float value) { return value - Vec{}; }
NDMD_INLINE HalfVec reversed(HalfVec a) { return shuffle<mirrored_lane>(a, a); }
NDMD_INLINE Vec halves(float low, float high) { return shuffle<low_then_high_lane>(splat(low), splat(high)); }
NDMD_INLINE Vec negative_part(Vec a) { return a > Vec{} ? Vec{} : a; }  // keeps NaN

// Sums each run of Run lanes in Count vectors. The sums come out in order, packed at the front of the array.
template <int Count, int Run = kLanes>
NDMD_INLINE void sum_runs(Vec* vectors) {
  if constexpr (Run > 1) {
    NDMD_UNROLL for (int i = 0; i < Count; i += 2) {
      const Vec a = vectors[i], b = vectors[smaller(i + 1, Count - 1)];
      vectors[i / 2] = shuffle<even_lane>(a, b) + shuffle<odd_lane>(a, b);
    }
    sum_runs<(Count + 1) / 2, Run / 2>(vectors);
  }
}

// Transposes a square block of kLanes rows.
NDMD_INLINE void transpose(const float* from, Index from_stride, float* to, Index to_stride) {
  Vec rows[kLanes], next[kLanes];
  NDMD_UNROLL for (int i = 0; i < kLanes; ++i) rows[i] = load(from + i * from_stride);
  NDMD_UNROLL for (int stage = 0; stage < __builtin_ctz(kLanes); ++stage) {
    NDMD_UNROLL for (int i = 0; i < kHalf; ++i) {
      next[i] = shuffle<even_lane>(rows[2 * i], rows[2 * i + 1]);
      next[kHalf + i] = shuffle<odd_lane>(rows[2 * i], rows[2 * i + 1]);
    }
    NDMD_UNROLL for (int i = 0; i < kLanes; ++i) rows[i] = next[i];
  }
  NDMD_UNROLL for (int i = 0; i < kLanes; ++i) store(to + i * to_stride, rows[i]);
}

}  // namespace
}  // namespace ndmd
