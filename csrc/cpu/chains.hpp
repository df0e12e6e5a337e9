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
typedef std::uint32_t Bits __attribute__((vector_size(4 * kGroup)));

template <class V>
NDMD_INLINE V at_least(V x, float bound) {
  return x < bound ? bound - V{} : x;
}
template <class V>
NDMD_INLINE V at_most(V x, float bound) {
  return x > bound ? bound - V{} : x;
}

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
  using Whole = decltype(x < x);
  x = at_most(at_least(x, -kLargestExponent), kLargestExponent);
  const V shifted = x * 1.44269504f + kFloatRounder, whole = shifted - kFloatRounder;
  const V r = x - whole * 0.693359375f + whole * 2.12194440e-4f;
  const V series = 1 + r * (1 + r * (1.f / 2 + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720))))));
  return (V)((Whole)series + (((Whole)shifted - (Whole)(kFloatRounder - V{})) * (1 << 23)));
}

NDMD_INLINE Chains log_of(Chains x) {
  using Whole = decltype(x < x);
  const Whole exponent = ((Whole)x - 0x3f3504f3) >> 23;  // leaves a mantissa from √½ to √2
  const Chains mantissa = (Chains)((Whole)x - exponent * (1 << 23)), r = (mantissa - 1) / (mantissa + 1), s = r * r;
  const Chains series = 2 + s * (2.f / 3 + s * (2.f / 5 + s * (2.f / 7)));
  return __builtin_convertvector(exponent, Chains) * 0.693147181f + r * series + (x - x);  // the last keeps NaN
}

NDMD_INLINE Chains cos_of(Chains x) {
  const Chains turns = x * float(0.5 / kPi), r = (turns - ((turns + kFloatRounder) - kFloatRounder)) * float(kPi);
  const Chains s = r * r;
  const Chains sine = r * (1 - s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72 * (1 - s / 110)))));
  return 1 - 2 * sine * sine;
}

NDMD_INLINE Chains conjugate(Chains x) { return x; }
NDMD_INLINE Chains inverse_pivot(Chains x) { return 1 / at_least(x, kPhaseLeak); }  // only rounding can go below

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
