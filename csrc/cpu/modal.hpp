// Modes to visibilities and negativity. Only a batch of frames exists at a time: the pool makes it panel by panel and
// transforms it frame by frame. Sums over pixels are kept apart for each panel, then added in a fixed order.
#pragma once

#include "fourier.hpp"
#include "panel.hpp"

namespace ndmd {
namespace {

// A batch fills about one level-2 cache, but has enough frames to repay packing the modes.
constexpr Index kBatchFloats = 1 << 18, kFewestBatchFrames = 64;

struct Batches {
  explicit Batches(const Model& model)
      : points(model.points),
        stride(skewed_stride(points)),
        frames(even_piece(model.frames, larger(kFewestBatchFrames, kBatchFloats / (stride + model.components)))),
        panel_width(round_up(ceil_div(points, round_up(ceil_div(points, kDensePanel), 2)), 64)),
        panels(ceil_div(points, panel_width)) {}

  Index first_point(Index panel) const { return panel * panel_width; }
  Index points_in(Index panel) const { return smaller(panel_width, points - first_point(panel)); }

  Index points, stride, frames, panel_width, panels;
};

// A panel's columns of a batch. They were last used for a transform, so they may have left this core's cache.
struct BatchColumns {
  float* start;
  Index stride;

  float* at(Index row, Index column) const { return start + row * stride + column; }
  template <int Vectors>
  NDMD_INLINE void expect(Index row, Index column) const {
    NDMD_UNROLL for (int x = 0; x < Vectors * kLanes; x += 16) __builtin_prefetch(at(row, column + x), 1);
  }
};

struct WriteAndPenalise : BatchColumns {
  Vec squares;

  template <int Vectors>
  NDMD_INLINE void operator()(Index row, Index column, const Vec (&sums)[Vectors]) {
    Vec total{};
    NDMD_UNROLL for (int v = 0; v < Vectors; ++v) {
      store(at(row, column + v * kLanes), sums[v]);
      total += negative_part(sums[v]) * negative_part(sums[v]);
    }
    squares += total;
  }
};

struct AddPenaltyGradient : BatchColumns {
  float slope;

  template <int Vectors>
  NDMD_INLINE void operator()(Index row, Index column, const Vec (&sums)[Vectors]) const {
    NDMD_UNROLL for (int v = 0; v < Vectors; ++v) {
      float* to = at(row, column + v * kLanes);
      store(to, load(to) + slope * negative_part(sums[v]));
    }
  }
};

inline ThreadPool modal_pool(const FourierPlan& plan, const Model& model, int threads, Index shared_floats) {
  return ThreadPool(transform_work(plan) + model.frames * model.components * model.points, threads, shared_floats,
              larger(Fold(plan.npix).scratch_floats(), Panel::scratch_floats(model)));
}

inline void modal_forward(FourierPlan plan, Model model, float* vis, float* negativity, int threads) {
  const Batches batches(model);
  const Index movie_floats = batches.frames * batches.stride;
  const ThreadPool pool = modal_pool(plan, model, threads, movie_floats + 2 * batches.panels);
  float* movie = pool.shared();
  double* panel_negativity = reinterpret_cast<double*>(movie + movie_floats);
  clear(panel_negativity, batches.panels);
  for (Index first = 0; first < model.frames; first += batches.frames) {
    const Index frames = smaller(batches.frames, model.frames - first);
    pool.each(batches.panels, [&](Index p, float* scratch) {
      const Panel panel(model, batches.first_point(p), batches.points_in(p), scratch);
      const WriteAndPenalise finish{{movie + batches.first_point(p), batches.stride}, {}};
      const Vec squares = panel.synthesise(first, frames, finish).squares;
      for (int lane = 0; lane < kLanes; ++lane) panel_negativity[p] += squares[lane];
    });
    transform_frames(plan, first, first + frames, movie, batches.stride, vis, pool);
  }
  double total = 0;
  for (Index p = 0; p < batches.panels; ++p) total += panel_negativity[p];
  *negativity = total;
}

inline void modal_backward(FourierPlan plan, Model model, const float* grad_vis, const float* grad_negativity,
                           float* grad_modes, float* grad_dynamics, int threads) {
  const Batches batches(model);
  const Index components = model.components, stride = batches.stride;
  const Index movie_floats = batches.frames * stride, partial_floats = round_up(batches.frames * components, 16);
  const ThreadPool pool = modal_pool(plan, model, threads, movie_floats + batches.panels * partial_floats);
  float *grad_movie = pool.shared(), *partials = grad_movie + movie_floats;
  const float slope = 2 * *grad_negativity;
  const FlushSubnormals flush;
  for (Index t = 0; t < batches.frames; ++t) clear(grad_movie + t * stride + model.points, stride - model.points);
  for (Index first = 0; first < model.frames; first += batches.frames) {
    const Index frames = smaller(batches.frames, model.frames - first);
    adjoint_frames(plan, first, first + frames, grad_vis, grad_movie, stride, pool);
    pool.each(batches.panels, [&](Index p, float* scratch) {
      Panel panel(model, batches.first_point(p), batches.points_in(p), scratch);
      float* partial = partials + p * partial_floats;
      clear(partial, partial_floats);
      for (Index t = 0, chunk = even_piece(frames, kFrameChunk); t < frames; t += chunk) {
        const Index count = smaller(chunk, frames - t);
        float* grad_chunk = grad_movie + t * stride + batches.first_point(p);
        if (slope != 0) panel.synthesise(first + t, count, AddPenaltyGradient{{grad_chunk, stride}, slope});
        panel.backpropagate(first + t, count, grad_chunk, stride, partial + t * components);
      }
      panel.deliver(grad_modes, first > 0);
    });
    for (Index p = 0; p < batches.panels; ++p) {
      (p ? add_to : copy<float>)(grad_dynamics + first * components, partials + p * partial_floats,
                                 frames * components);
    }
  }
}

}  // namespace
}  // namespace ndmd
