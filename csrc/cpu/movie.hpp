// Synthesis, link and Fourier transform of a movie, for a group of chains. A few frames at a time stay in the cache.
// All three work on one quadrant, in the four parts that are even or odd in x and y, which quarters their sums.
#pragma once

#include "chains.hpp"
#include "product.hpp"

namespace ndmd {
namespace {

constexpr Index kPacksAtOnce = 4;
constexpr Index kPointsAtOnce = 48;  // their terms stay in the level-1 cache

// From the parts to the four mirror pixels, and back but for a factor.
NDMD_INLINE void mirror(Vec (&v)[4]) {
  const Vec a = v[0] + v[1], b = v[0] - v[1], c = v[2] + v[3], d = v[2] - v[3];
  v[0] = a + c, v[1] = b + d, v[2] = a - c, v[3] = b - d;
}

// out[row][part] = Σ_k in[k][part] × the cosine (parts even in x) or the sine that lies at row × row_step + k × step.
struct PartSums {
  const float* phases;
  Index row_step, step;
  const Vec* in;
  Index depth;
};

struct PartTile {
  static constexpr int kRows = kRegisters == 32 ? 6 : 3;

  template <int Rows, int, class Finish>
  static __attribute__((noinline)) void run(const PartSums& sums, Index row, Finish& finish) {
    Vec out[Rows][4];
    NDMD_UNROLL for (int i = 0; i < 4 * Rows; ++i) out[i / 4][i % 4] = Vec{};
    const float* phases = sums.phases + row * sums.row_step;
    for (const Vec *in = sums.in, *end = in + 4 * sums.depth; in < end; in += 4, phases += sums.step) {
      NDMD_UNROLL for (int odd = 0; odd < 2; ++odd) {
        NDMD_UNROLL for (int r = 0; r < Rows; ++r) {
          const Vec factor = factors(phases + r * sums.row_step + odd * kPack);
          out[r][odd] += factor * in[odd];
          out[r][odd + 2] += factor * in[odd + 2];
        }
      }
    }
    Finish local = finish;
    NDMD_UNROLL for (int r = 0; r < Rows; ++r) local(row + r, out[r]);
  }
};

template <class Finish>
NDMD_INLINE void sum_parts(const PartSums& sums, Index rows, Finish finish) {
  const Pieces<PartTile::kRows> heights(rows);
  for (Index i = 0, row = 0; i < heights.count; row += heights[i++]) {
    run_tile<PartTile, PartTile::kRows, 1>(heights[i], 1, sums, row, finish);
  }
}

// Channels are I alone, or I, Q and U.
template <int Channels>
class MovieKernel {
 public:
  MovieKernel(const Movie& movie, Chains* nodes)
      : m_(movie), nodes_(nodes), pixels_(m_.line_ends[m_.half - 1]), functions_(m_.function_ends[3]),
        still_(reinterpret_cast<Vec*>(nodes + m_.scratch)), weights_(still_ + Channels * 4 * pixels_),
        fields_(weights_ + kPacksAtOnce * Channels * functions_), line_(fields_ + kPacksAtOnce * Channels * 4 * pixels_),
        sums_(line_ + Channels * 4 * larger(m_.half, m_.points)) {}

  void forward() const {
    for (Index i = 0; i < Channels * 4 * pixels_; ++i) still_[i] = joined(nodes_ + m_.still + i, 0);
    each_tile([&](Index first, Index packs) {
      each_weight(first, packs, [&](Vec& cell, Index node, Index stride) { cell = joined(nodes_ + node, stride); });
      synthesise(packs, false);
      for (Index k = 0; k < packs; ++k) transform(first + k, fields_ + k * Channels, packs * Channels);
    });
  }

  void backward() const {
    Chains* const adjoints = nodes_ + m_.adjoints;
    clear(still_, Channels * 4 * pixels_);
    each_tile([&](Index first, Index packs) {
      for (Index k = 0; k < packs; ++k) transform_back(first + k, fields_ + k * Channels, packs * Channels);
      synthesise(packs, true);
      each_weight(first, packs, [&](Vec& cell, Index node, Index stride) { separate(cell, adjoints + node, stride); });
    });
    for (Index i = 0; i < Channels * 4 * pixels_; ++i) {
      Chains frames[kPack];
      separate(still_[i], frames, 1);
      adjoints[m_.still + i] = kPack > 1 ? frames[0] + frames[kPack - 1] : frames[0];
    }
  }

 private:
  template <class Body>
  void each_tile(Body body) const {
    const Index packs = m_.frames / kPack;
    for (Index first = 0; first < packs; first += kPacksAtOnce) body(first, smaller(kPacksAtOnce, packs - first));
  }

  template <class Body>
  void each_weight(Index first, Index packs, Body body) const {
    const Index cells = packs * Channels, stride = Channels * functions_, count = functions_;
    for (Index cell = 0; cell < cells; ++cell) {
      const Index node = m_.weights + (first + cell / Channels) * kPack * stride + cell % Channels * count;
      Vec* const column = weights_ + cell;
      for (Index j = 0; j < count; ++j) body(column[j * cells], node + j, stride);
    }
  }

  // Fields (part, pixel, cell) from weights (function, cell), or the transpose.
  void synthesise(Index packs, bool back) const {
    const Index columns = packs * Channels * kLanes;
    for (Index part = 0, first = 0; part < 4; first = m_.function_ends[part++]) {
      float* const weights = reinterpret_cast<float*>(weights_) + first * columns;
      float* const fields = reinterpret_cast<float*>(fields_) + part * pixels_ * columns;
      const float* const table = m_.functions + first;
      const Index count = m_.function_ends[part] - first;
      if (back) {
        multiply(Product{table, 1, functions_, fields, columns, pixels_}, count, columns, Write{{}, weights, columns});
      } else {
        multiply(Product{table, functions_, 1, weights, columns, count}, pixels_, columns, Write{{}, fields, columns});
      }
    }
  }

  // For each pixel of the quadrant: the brightness of its four mirror images, then their fields of Q and of U.
  Vec* kept(Index pack) const { return reinterpret_cast<Vec*>(nodes_ + m_.kept) + pack * pixels_ * Channels * 4; }
  Index point_step() const { return 4 * m_.half * kPack; }
  Index visibility(Index pack, Index channel) const {
    return m_.visibilities + (pack * kPack * Channels + channel) * m_.points * 2;
  }

  void transform(Index pack, const Vec* fields, Index cells) const {
    const Index count = m_.counts[pack], step = point_step(), pixels = pixels_, half = m_.half;
    const float* const phases = m_.phases + pack * m_.points * step;
    Vec *const line = line_, *keep = kept(pack);
    const Vec* const still = still_;
    clear(sums_, Channels * 2 * m_.points);
    for (Index y = 0, first = 0; y < half; first = m_.line_ends[y++]) {
      const Index width = m_.line_ends[y] - first;
      for (Index x = 0; x < width; ++x, keep += Channels * 4) {
        Vec v[Channels][4];
        NDMD_UNROLL for (int c = 0; c < Channels; ++c) {
          NDMD_UNROLL for (int part = 0; part < 4; ++part) {
            const Index place = part * pixels + first + x;
            v[c][part] = fields[place * cells + c] + still[c * 4 * pixels + place];
          }
          mirror(v[c]);
        }
        NDMD_UNROLL for (int k = 0; k < 4; ++k) {
          keep[k] = v[0][k] = exp_of(v[0][k]);
          if constexpr (Channels == 3) {
            const Vec q = keep[4 + k] = v[1][k], u = keep[8 + k] = v[2][k];
            const Vec factor = v[0][k] / square_root(1 + q * q + u * u);
            v[1][k] = q * factor, v[2][k] = u * factor;
          }
        }
        NDMD_UNROLL for (int c = 0; c < Channels; ++c) {
          mirror(v[c]);
          NDMD_UNROLL for (int part = 0; part < 4; ++part) line[(c * half + x) * 4 + part] = v[c][part];
        }
      }
      const float* const north = phases + (half + y) * 2 * kPack;
      for (Index c = 0; c < Channels; ++c) {
        Vec* const sums = sums_ + c * 2 * m_.points;
        sum_parts({phases, step, 2 * kPack, line + c * half * 4, width}, count, [=](Index p, const Vec(&v)[4]) {
          const Vec cosine = factors(north + p * step), sine = factors(north + p * step + kPack);
          sums[2 * p] += v[0] * cosine - v[3] * sine;
          sums[2 * p + 1] += v[1] * cosine + v[2] * sine;
        });
      }
    }
    for (Index c = 0; c < Channels; ++c) {
      Chains* const out = nodes_ + visibility(pack, c);
      for (Index i = 0; i < 2 * count; ++i) separate(sums_[c * 2 * m_.points + i], out + i, Channels * 2 * m_.points);
    }
  }

  void transform_back(Index pack, Vec* fields, Index cells) const {
    const Index count = m_.counts[pack], step = point_step(), pixels = pixels_, half = m_.half, points = m_.points;
    const float* const phases = m_.phases + pack * points * step;
    Vec *const line = line_, *const sums = sums_, *const still = still_, *const parts = sums + Channels * 2 * points;
    const Vec* keep = kept(pack);
    const Index piece = even_piece(count, kPointsAtOnce);
    for (Index c = 0; c < Channels; ++c) {
      const Chains* const in = nodes_ + m_.adjoints + visibility(pack, c);
      for (Index i = 0; i < 2 * count; ++i) sums[c * 2 * points + i] = joined(in + i, Channels * 2 * points);
    }
    for (Index y = 0, first = 0; y < half; first = m_.line_ends[y++]) {
      const Index width = m_.line_ends[y] - first;
      const float* const north = phases + (half + y) * 2 * kPack;
      for (Index c = 0; c < Channels; ++c) {
        Vec* const to = parts + c * half * 4;
        Index start = 0;
        do {
          const Index some = smaller(piece, count - start);
          for (Index p = start; p < start + some; ++p) {
            const Vec cosine = factors(north + p * step), sine = factors(north + p * step + kPack);
            const Vec real = sums[(c * points + p) * 2], imag = sums[(c * points + p) * 2 + 1];
            Vec* const own = line + 4 * (p - start);
            own[0] = real * cosine, own[1] = imag * cosine, own[2] = imag * sine, own[3] = -real * sine;
          }
          sum_parts({phases + start * step, 2 * kPack, step, line, some}, width, [=](Index x, Vec(&v)[4]) {
            mirror(v);
            NDMD_UNROLL for (int k = 0; k < 4; ++k) to[4 * x + k] = start ? to[4 * x + k] + v[k] : v[k];
          });
        } while ((start += piece) < count);
      }
      for (Index x = 0; x < width; ++x, keep += Channels * 4) {
        Vec v[Channels][4];
        NDMD_UNROLL for (int k = 0; k < 4; ++k) {
          v[0][k] = parts[4 * x + k] * keep[k];
          if constexpr (Channels == 3) {
            const Vec q = keep[4 + k], u = keep[8 + k], shrink = 1 / square_root(1 + q * q + u * u);
            const Vec dq = parts[4 * (half + x) + k] * keep[k] * shrink;
            const Vec du = parts[4 * (2 * half + x) + k] * keep[k] * shrink, along = dq * q + du * u;
            v[0][k] += along;
            v[1][k] = dq - along * shrink * shrink * q, v[2][k] = du - along * shrink * shrink * u;
          }
        }
        NDMD_UNROLL for (int c = 0; c < Channels; ++c) {
          mirror(v[c]);
          NDMD_UNROLL for (int part = 0; part < 4; ++part) {
            const Index place = part * pixels + first + x;
            fields[place * cells + c] = v[c][part];
            still[c * 4 * pixels + place] += v[c][part];
          }
        }
      }
    }
  }

  const Movie& m_;
  Chains* const nodes_;
  const Index pixels_, functions_;
  Vec *const still_, *const weights_, *const fields_, *const line_, *const sums_;
};

}  // namespace
}  // namespace ndmd
