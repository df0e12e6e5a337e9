// Arithmetic for a group of Markov chains, one in each lane, in float32.
#pragma once

#include "simd.hpp"
#ifdef __AVX512F__
#include <immintrin.h>
#endif

namespace ndmd {
namespace {

// Sixteen chains would leave a second core idle, so the widest vectors hold eight chains twice: a pack of two frames.
constexpr int kGroup = kLanes < 8 ? kLanes : 8, kPack = kLanes / kGroup;
typedef float Chains __attribute__((vector_size(4 * kGroup)));
template <class V>
struct Unsigned {
  typedef std::uint32_t Bits __attribute__((vector_size(sizeof(V))));
};

template <class V>
NDMD_INLINE V at_least(V x, float bound) {
  return x < bound ? bound - V{} : x;
}
template <class V>
NDMD_INLINE V at_most(V x, float bound) {
  return x > bound ? bound - V{} : x;
}
#ifdef __AVX512F__
NDMD_INLINE Vec at_least(Vec x, float bound) { return _mm512_max_ps(splat(bound), x); }  // these too keep NaN
NDMD_INLINE Vec at_most(Vec x, float bound) { return _mm512_min_ps(splat(bound), x); }
#endif

template <class V>
NDMD_INLINE V square_root(V x) {
  V roots;
  NDMD_UNROLL for (unsigned lane = 0; lane < sizeof(V) / 4; ++lane) roots[lane] = __builtin_sqrtf(x[lane]);
  return roots;
}

// Adding this rounds to a whole number, and leaves that number in the low bits.
constexpr float kFloatRounder = 0x1.8p23f;

// The argument is clamped, so that sums and products of the results stay finite.
template <class V>
NDMD_INLINE V exp_of(V x) {
  using Whole = typename Unsigned<V>::Bits;
  x = at_most(at_least(x, -kLargestExponent), kLargestExponent);
  const V shifted = x * 1.44269504f + kFloatRounder, r = x * 1.44269504f - (shifted - kFloatRounder), s = r * r;
  // The minimax polynomial of 2^r, good to 1e-7, in three parts that the processor runs side by side.
  const V high = (0.240222421f + r * 0.0555073375f) + s * (0.00967151297f + r * 0.00132647274f);
  return (V)((Whole)((1 + r * 0.693146978f) + s * high) + ((Whole)shifted << 23));
}

template <class V>
NDMD_INLINE V log_of(V x) {
  using Whole = decltype(x < x);
  const Whole exponent = ((Whole)x - 0x3f3504f3) >> 23;  // leaves a mantissa from √½ to √2
  const V mantissa = (V)((Whole)x - exponent * (1 << 23)), r = (mantissa - 1) / (mantissa + 1), s = r * r;
  const V series = 2 + s * (2.f / 3 + s * (2.f / 5 + s * (2.f / 7)));
  return __builtin_convertvector(exponent, V) * 0.693147181f + r * series + (x - x);  // the last keeps NaN
}

template <class V>
NDMD_INLINE V cos_of(V x) {
  const V turns = x * float(0.5 / kPi), r = (turns - ((turns + kFloatRounder) - kFloatRounder)) * float(kPi);
  const V s = r * r, tail = 1.f / 5040 - s * (1.f / 362880 - s * (1.f / 39916800));
  const V sine = r * (1 - s * (1.f / 6 - s * (1.f / 120 - s * tail)));
  return 1 - 2 * sine * sine;
}

NDMD_INLINE Chains conjugate(Chains x) { return x; }
NDMD_INLINE Chains inverse_pivot(Chains x) { return 1 / at_least(x, kPhaseLeak); }  // only rounding can go below

// Calls body(i, V{}) for nodes i on, as many at a time as fit a vector V.
template <class Body>
NDMD_INLINE void in_vectors(Index count, Body body) {
  Index i = 0;
  for (; i + kPack <= count; i += kPack) body(i, Vec{});
  if (i < count) body(i, Chains{});
}

NDMD_INLINE Chains gathered(const Chains* nodes, const std::int32_t* places, Chains) { return nodes[*places]; }
NDMD_INLINE void scatter(Chains values, Chains* nodes, const std::int32_t* places) { nodes[*places] = values; }
NDMD_INLINE Chains repeated(Chains values, Chains) { return values; }
#ifdef __AVX512F__
NDMD_INLINE Vec repeated(Chains values, Vec) { return _mm512_broadcast_f32x8(values); }
NDMD_INLINE Vec gathered(const Chains* nodes, const std::int32_t* places, Vec) {
  return _mm512_insertf32x8(_mm512_castps256_ps512(nodes[places[0]]), nodes[places[1]], 1);
}
NDMD_INLINE void scatter(Vec values, Chains* nodes, const std::int32_t* places) {
  nodes[places[0]] = _mm512_castps512_ps256(values), nodes[places[1]] = _mm512_extractf32x8_ps(values, 1);
}
#endif

// A pack lies interleaved in a vector, so that one 64-bit broadcast gives each frame its own factor.
template <int Pack = kPack>
NDMD_INLINE Vec factors(const float* pack) {
  if constexpr (Pack == 1) {
    return splat(*pack);
  } else {
    typedef std::int64_t Pairs __attribute__((vector_size(sizeof(Vec))));
    return (Vec)(load<std::int64_t>(pack) + Pairs{});
  }
}

// From the chains of a pack's frames, which lie `stride` apart; and back.
NDMD_INLINE Vec joined(const Chains* frames, [[maybe_unused]] Index stride) {
#ifdef __AVX512F__
  const __m512i order = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
  return _mm512_permutex2var_ps(_mm512_castps256_ps512(frames[0]), order, _mm512_castps256_ps512(frames[stride]));
#else
  return frames[0];
#endif
}

constexpr int separated_lane(int i) { return 2 * (i % kGroup) + i / kGroup; }

NDMD_INLINE void separate(Vec pack, Chains* frames, [[maybe_unused]] Index stride) {
#ifdef __AVX512F__
  pack = shuffle<separated_lane>(pack, pack);
  frames[0] = _mm512_castps512_ps256(pack);
  frames[stride] = _mm512_extractf32x8_ps(pack, 1);
#else
  frames[0] = pack;
#endif
}

}  // namespace
}  // namespace ndmd
