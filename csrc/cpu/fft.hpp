// As many complex FFTs at once as a vector has lanes. They need no shuffles, since each keeps to its own lane.
#pragma once

#include <cmath>

#include "simd.hpp"

namespace ndmd {
namespace {

struct Complexes {
  Vec real, imag;
};

NDMD_INLINE Complexes operator+(Complexes a, Complexes b) { return {a.real + b.real, a.imag + b.imag}; }
NDMD_INLINE Complexes operator-(Complexes a, Complexes b) { return {a.real - b.real, a.imag - b.imag}; }
NDMD_INLINE Complexes operator*(Complexes a, float scale) { return {a.real * scale, a.imag * scale}; }
NDMD_INLINE Complexes times_minus_i(Complexes a) { return {a.imag, -a.real}; }
NDMD_INLINE Complexes times(Complexes a, const float* factor) {
  return {a.real * factor[0] - a.imag * factor[1], a.real * factor[1] + a.imag * factor[0]};
}

// The shortest length of at least `least` that is a power of two, or three times one.
inline Index fft_length(Index least) {
  Index length = 4;
  while (length < least) length *= 2;
  return 3 * length >= 4 * least ? length / 4 * 3 : length;
}

// exp(−2πik / length), for each k below `length`.
inline void fill_twiddles(Index length, float* twiddles) {
  for (Index k = 0; k < length; ++k) {
    twiddles[2 * k] = cos(2 * kPi * k / length);
    twiddles[2 * k + 1] = -sin(2 * kPi * k / length);
  }
}

// One of Stockham's passes: each of `count` interleaved transforms of 4 × `quarter` points becomes four shorter ones.
inline void split_in_four(const Complexes* from, Complexes* to, Index quarter, Index count, const float* twiddles) {
  const Index apart = quarter * count;
  for (Index point = 0; point < quarter; ++point, to += 3 * count) {
    const Index turn = 2 * point * count;
    const float factors[] = {twiddles[turn],         twiddles[turn + 1], twiddles[2 * turn],
                             twiddles[2 * turn + 1], twiddles[3 * turn], twiddles[3 * turn + 1]};
    for (const Complexes* end = from + count; from < end; ++from, ++to) {
      const Complexes even_sum = from[0] + from[2 * apart], even_difference = from[0] - from[2 * apart];
      const Complexes odd_sum = from[apart] + from[3 * apart];
      const Complexes odd_turned = times_minus_i(from[apart] - from[3 * apart]);
      to[0] = even_sum + odd_sum;
      to[count] = times(even_difference + odd_turned, factors);
      to[2 * count] = times(even_sum - odd_sum, factors + 2);
      to[3 * count] = times(even_difference - odd_turned, factors + 4);
    }
  }
}

// The last pass, in place: `count` interleaved transforms of 1, 2, 3 or 6 points.
inline void finish_transforms(Complexes* values, Index points, Index count) {
  constexpr float kSine = 0.86602540378443865f;  // of a third of a turn
  const auto of_three = [](auto a, auto b, auto c, Complexes& first, Complexes& second, Complexes& third) {
    const Complexes middle = a - (b + c) * 0.5f, turned = times_minus_i(b - c) * kSine;
    first = a + b + c, second = middle + turned, third = middle - turned;
  };
  for (Index i = 0; i < count && points > 1; ++i) {
    const auto at = [&](int point) -> Complexes& { return values[i + point * count]; };
    if (points == 2) {
      const Complexes sum = at(0) + at(1);
      at(1) = at(0) - at(1), at(0) = sum;
    } else if (points == 3) {
      of_three(at(0), at(1), at(2), at(0), at(1), at(2));
    } else {  // 2 and 3 share no factor, so in this order they need no twiddles
      const Complexes a = at(0) - at(3), b = at(2) - at(5), c = at(4) - at(1);
      of_three(at(0) + at(3), at(2) + at(5), at(4) + at(1), at(0), at(4), at(2));
      of_three(a, b, c, at(3), at(1), at(5));
    }
  }
}

// Σ values[j] exp(−2πijk / length). It overwrites both arrays, and returns the one that holds the result.
inline Complexes* fft(Complexes* values, Complexes* spare, Index length, const float* twiddles) {
  Index points = length, count = 1;
  for (; points % 4 == 0; points /= 4, count *= 4) {
    split_in_four(values, spare, points / 4, count, twiddles);
    Complexes* const used = values;
    values = spare, spare = used;
  }
  finish_transforms(values, points, count);
  return values;
}

}  // namespace
}  // namespace ndmd
