// The non-uniform DFT of ragged frames. The phase factor is separable, and the grid is symmetric about its centre, so
// a frame is folded into its even and odd quarters. With cx = cos 2πux, sy = sin 2πvy and so on,
//
//   Re V = Σ_y cy Σ_x even_even cx − Σ_y sy Σ_x odd_odd sx,   Im V = Σ_y cy Σ_x even_odd sx + Σ_y sy Σ_x odd_even cx.
//
// The sums over y are two real matrix products, n² multiply-adds for each visibility. Each vector of a folded row holds
// kHalf columns: their part that is even in x, then their odd part. Only the last vector of a row needs padding.
#pragma once

#include <cmath>

#include "product.hpp"
#include "thread_pool.hpp"

namespace ndmd {
namespace {

// Visibilities taken together: their phases and sums stay in the level-1 and level-2 caches.
constexpr Index kRowChunk = 60;

// A visibility's phases are `width` floats of (cx, sx) in the folded layout, then cy and sy for `half` rows each.
struct Fold {
  explicit Fold(Index n) : npix(n), half((n + 1) / 2), width(2 * round_up(half, kHalf)), stride(skewed_stride(width)) {}
  Index phase_row() const { return round_up(width + 2 * half, kLanes); }
  // Both parities of a folded frame, then a chunk of rows, then a row of weights.
  Index scratch_floats() const { return (2 * half + kRowChunk + kHalf + 1) * stride; }
  // The centre of an odd grid is its own mirror image, and padding lies past the centre.
  float weight(Index i) const { return 2 * i + 1 < npix ? 1.0f : 2 * i + 1 == npix ? 0.5f : 0.0f; }
  static Index even_slot(Index x) { return x / kHalf * kLanes + x % kHalf; }

  Index npix, half, width, stride;
};

inline Index phase_row_length(Index npix) { return Fold(npix).phase_row(); }

// Calls use(i, cos, sin) for the phase at positions (n − 1)/2 − i. Rotating in float64 loses nothing that float32
// keeps.
template <class Use>
void walk_phases(double cycles_per_pixel, Index npix, Index count, Use use) {
  const double step = 2 * kPi * remainder(cycles_per_pixel, 1.0);
  const double first = 2 * kPi * remainder(cycles_per_pixel * 0.5 * (npix - 1), 1.0);
  const double step_cos = cos(step), step_sin = sin(step);
  double cosine = cos(first), sine = sin(first);
  for (Index i = 0; i < count; ++i) {
    use(i, cosine, sine);
    const double next = cosine * step_cos + sine * step_sin;
    sine = sine * step_cos - cosine * step_sin;
    cosine = next;
  }
}

inline void fill_phases(const double* u, const double* v, Index rows, Index npix, float* phases) {
  const Fold fold(npix);
  for (Index row = 0; row < rows; ++row, phases += fold.phase_row()) {
    clear(phases, fold.phase_row());
    walk_phases(u[row], npix, fold.width / 2, [&](Index x, float cosine, float sine) {
      phases[Fold::even_slot(x)] = cosine;
      phases[Fold::even_slot(x) + kHalf] = sine;
    });
    walk_phases(v[row], npix, fold.half, [&](Index y, float cosine, float sine) {
      phases[fold.width + y] = cosine;
      phases[fold.width + fold.half + y] = sine;
    });
  }
}

// Four mirror images to their four parities, and back: the map is its own transpose.
template <class T>
NDMD_INLINE void butterfly(T& a, T& b, T& c, T& d) {
  const T ac = a + c, bd = b + d, ca = a - c, db = b - d;
  a = ac + bd, b = ac - bd, c = ca + db, d = ca - db;
}

// `weights` holds Fold::weight of each column.
inline void fold_frame(const Fold fold, const float* frame, const float* weights, float* folded) {
  const Index n = fold.npix;
  for (Index y = 0; y < fold.half; ++y) {
    const float *north = frame + y * n, *south = frame + (n - 1 - y) * n;
    float *even = folded + y * fold.stride, *odd = even + fold.half * fold.stride;
    if (n < kLanes) {  // half a vector would reach outside the row
      clear(even, fold.width), clear(odd, fold.width);
      for (Index x = 0; x < fold.half; ++x) {
        float a = north[x], b = north[n - 1 - x], c = south[x], d = south[n - 1 - x];
        butterfly(a, b, c, d);
        const float weight = fold.weight(y) * weights[x];
        even[x] = weight * a, even[x + kHalf] = weight * b, odd[x] = weight * c, odd[x + kHalf] = weight * d;
      }
      continue;
    }
    const Index plain_columns = 2 * y + 1 == n ? 0 : n / 2;
    for (Index x = 0; x < fold.half; x += kHalf) {
      HalfVec a = load<HalfVec>(north + x), b = reversed(load<HalfVec>(north + n - kHalf - x));
      HalfVec c = load<HalfVec>(south + x), d = reversed(load<HalfVec>(south + n - kHalf - x));
      butterfly(a, b, c, d);
      if (x + kHalf > plain_columns) {
        const HalfVec weight = fold.weight(y) * load<HalfVec>(weights + x);
        a *= weight, b *= weight, c *= weight, d *= weight;
      }
      store(even + 2 * x, a), store(even + 2 * x + kHalf, b), store(odd + 2 * x, c), store(odd + 2 * x + kHalf, d);
    }
  }
}

// Padding holds the true values of the columns past the centre, so where stores overlap they agree.
inline void unfold_rows(const Fold fold, const float* folded, Index first, Index last, float* frame) {
  const Index n = fold.npix;
  for (Index y = first; y < last; ++y) {
    float *north = frame + y * n, *south = frame + (n - 1 - y) * n;
    const float *even = folded + y * fold.stride, *odd = even + fold.half * fold.stride;
    if (n < kLanes) {
      for (Index x = 0; x < fold.half; ++x) {
        float a = even[x], b = even[x + kHalf], c = odd[x], d = odd[x + kHalf];
        butterfly(a, b, c, d);
        north[x] = a, north[n - 1 - x] = b, south[x] = c, south[n - 1 - x] = d;
      }
      continue;
    }
    for (Index x = 0; x < fold.half; x += kHalf) {
      HalfVec a = load<HalfVec>(even + 2 * x), b = load<HalfVec>(even + 2 * x + kHalf);
      HalfVec c = load<HalfVec>(odd + 2 * x), d = load<HalfVec>(odd + 2 * x + kHalf);
      butterfly(a, b, c, d);
      store(north + x, a), store(north + n - kHalf - x, reversed(b));
      store(south + x, c), store(south + n - kHalf - x, reversed(d));
    }
  }
}

// Multiplies the sums over y by (cx, sx), and adds them to each visibility's vector of (real, imaginary) terms.
struct SumColumns : InCache {
  const float* phases;
  Index phase_row;
  float* terms;
  bool odd_in_y;

  template <int Vectors>
  NDMD_INLINE void operator()(Index row, Index column, const Vec (&sums)[Vectors]) const {
    Vec total{};
    NDMD_UNROLL for (int v = 0; v < Vectors; ++v) total +=
        sums[v] * load(phases + row * phase_row + column + v * kLanes);
    if (odd_in_y) total = shuffle<high_then_low_lane>(total, total) * halves(-1, 1);
    store(terms + row * kLanes, load(terms + row * kLanes) + total);
  }
};

// Each parity's product fetches half of the next chunk's phases.
inline Prefetch next_phases(const float* phases, Index floats, Index parity) {
  return {phases + floats + parity * floats / 2, floats / 2};
}

inline void transform_rows(const Fold fold, const float* folded, const float* phases, Index rows, float* terms,
                           float* vis) {
  clear(terms, round_up(rows, kHalf) * kLanes);
  for (Index parity = 0; parity < 2; ++parity) {
    const Product over_y{phases + fold.width + parity * fold.half,  fold.phase_row(), 1,
                         folded + parity * fold.half * fold.stride, fold.stride,      fold.half};
    multiply(over_y, rows, fold.width, SumColumns{{}, phases, fold.phase_row(), terms, parity == 1},
             next_phases(phases, rows * fold.phase_row(), parity));
  }
  for (Index row = 0; row < rows; row += kHalf) {
    Vec group[kHalf];
    NDMD_UNROLL for (int i = 0; i < kHalf; ++i) group[i] = load(terms + (row + i) * kLanes);
    sum_runs<kHalf, kHalf>(group);
    store(terms + 2 * row, group[0]);
  }
  copy(vis, terms, 2 * rows);
}

// Few frames are cut into parts so that every thread has work. No sum is split, so the result stays the same.
struct FrameTasks {
  FrameTasks(Index frames, int threads) : parts(frames < 4 * threads ? threads : 1), count(frames * parts) {}
  Index frame(Index task) const { return parts == 1 ? task : quotient(task, parts); }
  Index cut(Index length, Index part) const { return parts == 1 ? length * part : quotient(length * part, parts); }
  Index parts, count;
};

// One frame to the rows `begin` to `end` of vis.
inline void transform_frame(const Fold fold, const float* frame, const float* phases, Index begin, Index end,
                            float* scratch, float* vis) {
  float *terms = scratch + 2 * fold.half * fold.stride, *weights = terms + (kRowChunk + kHalf) * fold.stride;
  for (Index x = 0; x < fold.width / 2; ++x) weights[x] = fold.weight(x);
  fold_frame(fold, frame, weights, scratch);
  for (Index row = begin, chunk = even_piece(end - begin, kRowChunk); row < end; row += chunk) {
    transform_rows(fold, scratch, phases + row * fold.phase_row(), smaller(chunk, end - row), terms, vis + 2 * row);
  }
}

// Frames `first` to `last`, which lie `stride` apart from `frames` on, to their rows of vis.
inline void transform_frames(const FourierPlan& plan, Index first, Index last, const float* frames, Index stride,
                             float* vis, const ThreadPool& pool) {
  const Fold fold(plan.npix);
  const FrameTasks tasks(last - first, pool.threads);
  pool.each(tasks.count, [&](Index task, float* scratch) {
    const Index frame = tasks.frame(task), part = task - frame * tasks.parts;
    const Index start = plan.frame_offsets[first + frame], rows = plan.frame_offsets[first + frame + 1] - start;
    const Index begin = start + tasks.cut(rows, part), end = start + tasks.cut(rows, part + 1);
    if (begin < end) transform_frame(fold, frames + frame * stride, plan.phases, begin, end, scratch, vis);
  });
}

// Writes or adds a chunk of visibilities' share of folded rows `top` to `bottom`.
inline void adjoint_rows(const Fold fold, const float* phases, const float* grad_vis, Index rows, Index top,
                         Index bottom, bool add, float* scaled, float* folded) {
  const Index phase_row = fold.phase_row();
  for (Index parity = 0; parity < 2; ++parity) {
    for (Index row = 0; row < rows; ++row) {
      const float real = grad_vis[2 * row], imaginary = grad_vis[2 * row + 1];
      const Vec factor = parity ? halves(imaginary, -real) : halves(real, imaginary);
      for (Index x = 0; x < fold.width; x += kLanes) {
        store(scaled + row * fold.stride + x, factor * load(phases + row * phase_row + x));
      }
    }
    const Index y = parity * fold.half + top;
    multiply({phases + fold.width + y, 1, phase_row, scaled, fold.stride, rows}, bottom - top, fold.width,
             Write{{}, folded + y * fold.stride, fold.stride, add}, next_phases(phases, rows * phase_row, parity));
  }
}

// The adjoint of transform_frame, for folded rows `top` to `bottom`.
inline void adjoint_frame(const Fold fold, const float* grad_vis, const float* phases, Index begin, Index end,
                          Index top, Index bottom, float* scratch, float* frame) {
  float* scaled = scratch + 2 * fold.half * fold.stride;
  if (begin == end) clear(scratch, 2 * fold.half * fold.stride);
  for (Index row = begin, chunk = even_piece(end - begin, kRowChunk); row < end; row += chunk) {
    adjoint_rows(fold, phases + row * fold.phase_row(), grad_vis + 2 * row, smaller(chunk, end - row), top, bottom,
                 row > begin, scaled, scratch);
  }
  unfold_rows(fold, scratch, top, bottom, frame);
}

// The adjoint of transform_frames.
inline void adjoint_frames(const FourierPlan& plan, Index first, Index last, const float* grad_vis, float* frames,
                           Index stride, const ThreadPool& pool) {
  const Fold fold(plan.npix);
  const FrameTasks tasks(last - first, pool.threads);
  pool.each(tasks.count, [&](Index task, float* scratch) {
    const Index frame = tasks.frame(task), part = task - frame * tasks.parts;
    const Index* rows = plan.frame_offsets + first + frame;
    adjoint_frame(fold, grad_vis, plan.phases, rows[0], rows[1], tasks.cut(fold.half, part),
                  tasks.cut(fold.half, part + 1), scratch, frames + frame * stride);
  });
}

// In multiply-adds; reading and folding a frame costs about as much as eight visibilities.
inline Index transform_work(const FourierPlan& plan) {
  return (plan.frame_offsets[plan.frames] + 8 * plan.frames) * plan.npix * plan.npix;
}

inline void nudft_forward(FourierPlan plan, const float* frames, float* vis, int threads) {
  const ThreadPool pool(transform_work(plan), threads, 0, Fold(plan.npix).scratch_floats());
  transform_frames(plan, 0, plan.frames, frames, plan.npix * plan.npix, vis, pool);
}

inline void nudft_backward(FourierPlan plan, const float* grad_vis, float* grad_frames, int threads) {
  const ThreadPool pool(transform_work(plan), threads, 0, Fold(plan.npix).scratch_floats());
  adjoint_frames(plan, 0, plan.frames, grad_vis, grad_frames, plan.npix * plan.npix, pool);
}

}  // namespace
}  // namespace ndmd
