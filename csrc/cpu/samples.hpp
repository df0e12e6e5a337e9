// Modal synthesis at scattered samples. A well-covered movie is made whole, a cached piece at a time, and picked from.
// A thinly covered one gets a dot product for each sample, along modes that are transposed a panel at a time.
#pragma once

#include "panel.hpp"
#include "thread_pool.hpp"

namespace ndmd {
namespace {

// The gradient of the dynamics is summed apart for this many slices of the panels at most, whatever the thread count.
constexpr Index kMostSlices = 32;
constexpr Index kSampleChunk = 2048;

// Both gradients of a sparse panel's samples, for a strip of the components. The strip is narrow enough for the panel
// to stay in the level-1 cache, and for a frame's two rows to stay in registers while its samples last.
struct SparseGradients {
  static constexpr int kVectors = smaller(6, 48 / kLanes);

  const std::int32_t* place;
  const float* grads;
  Index count, stride;
  const float *by_point, *dynamics;
  float *grad_by_point, *grad_dynamics;

  template <int, int Vectors>
  static void run(const SparseGradients strip) {
    for (Index i = 0; i < strip.count;) {
      const Index frame = strip.place[i] / kSparsePanel, base = frame * kSparsePanel;
      Vec dynamics[Vectors], sums[Vectors];
      NDMD_UNROLL for (int v = 0; v < Vectors; ++v) {
        dynamics[v] = load(strip.dynamics + frame * strip.stride + v * kLanes);
        sums[v] = load(strip.grad_dynamics + frame * strip.stride + v * kLanes);
      }
      do {
        const Index point = (strip.place[i] - base) * strip.stride;
        const Vec grad = splat(strip.grads[i]);
        NDMD_UNROLL for (int v = 0; v < Vectors; ++v) {
          float* to = strip.grad_by_point + point + v * kLanes;
          sums[v] += grad * load(strip.by_point + point + v * kLanes);
          store(to, load(to) + grad * dynamics[v]);
        }
      } while (++i < strip.count && strip.place[i] < base + kSparsePanel);
      NDMD_UNROLL for (int v = 0; v < Vectors; ++v)
          store(strip.grad_dynamics + frame * strip.stride + v * kLanes, sums[v]);
    }
  }
};

class SampleKernel {
 public:
  SampleKernel(const SamplePlan& plan, const Model& model)
      : plan_(plan),
        model_(model),
        panel_width_(plan.dense ? kDensePanel : kSparsePanel),
        panels(ceil_div(model.points, panel_width_)),
        rows(plan.panel_offsets[panels]),
        row_floats(plan.dense ? model.components : round_up(model.components, kLanes)) {}

  // In multiply-adds of a matrix product. These wait for memory, and take about four times as long.
  Index work() const { return 4 * (rows + model_.points) * model_.components; }

  Index scratch_floats() const {
    return plan_.dense ? Panel::scratch_floats(model_) + kFrameChunk * kDensePanel : 2 * kSparsePanel * row_floats;
  }

  // The dynamics as (T, row_floats), padded with zeros.
  void pad_dynamics(float* to) {
    clear(to, model_.frames * row_floats);
    for (Index t = 0; t < model_.frames; ++t) {
      copy(to + t * row_floats, model_.dynamics + t * model_.components, model_.components);
    }
    dynamics_ = to;
  }

  void forward(Index panel, float* values, float* scratch) const {
    plan_.dense ? dense_forward(panel, values, scratch) : sparse_forward(panel, values, scratch);
  }

  // Writes the panel's columns of grad_modes, and adds to grad_dynamics (T, row_floats).
  void backward(Index panel, const float* grad_values, float* grad_modes, float* grad_dynamics, float* scratch) const {
    plan_.dense ? dense_backward(panel, grad_values, grad_modes, grad_dynamics, scratch)
                : sparse_backward(panel, grad_values, grad_modes, grad_dynamics, scratch);
  }

 private:
  Index points_in(Index panel) const { return smaller(panel_width_, model_.points - panel * panel_width_); }

  // Calls use(row, index in the chunk) for a dense panel's samples in a chunk of frames; returns the next sample.
  template <class Use>
  NDMD_INLINE Index visit(Index panel, Index sample, Index first, Index frames, Use use) const {
    const Index base = first * kDensePanel, limit = base + frames * kDensePanel;
    const std::int32_t *row = plan_.row, *place = plan_.place;
    const Index end = plan_.panel_offsets[panel + 1];
    for (; sample + 8 <= end && place[sample + 7] < limit; sample += 8) {
      NDMD_UNROLL for (int i = 0; i < 8; ++i) use(row[sample + i], place[sample + i] - base);
    }
    for (; sample < end && place[sample] < limit; ++sample) use(row[sample], place[sample] - base);
    return sample;
  }

  void dense_forward(Index p, float* values, float* scratch) const {
    const Panel panel(model_, p * kDensePanel, points_in(p), scratch);
    float* movie = scratch + Panel::scratch_floats(model_);
    const Index chunk = even_piece(model_.frames, kFrameChunk);
    for (Index first = 0, sample = plan_.panel_offsets[p]; first < model_.frames; first += chunk) {
      const Index frames = smaller(chunk, model_.frames - first);
      panel.synthesise(first, frames, Write{{}, movie, kDensePanel});
      sample = visit(p, sample, first, frames, [=](Index row, Index at) { values[row] = movie[at]; });
    }
  }

  void dense_backward(Index p, const float* grad_values, float* grad_modes, float* grad_dynamics,
                      float* scratch) const {
    Panel panel(model_, p * kDensePanel, points_in(p), scratch);
    float* grad_movie = scratch + Panel::scratch_floats(model_);
    const Index chunk = even_piece(model_.frames, kFrameChunk);
    for (Index first = 0, sample = plan_.panel_offsets[p]; first < model_.frames; first += chunk) {
      const Index frames = smaller(chunk, model_.frames - first);
      clear(grad_movie, frames * kDensePanel);
      sample = visit(p, sample, first, frames, [=](Index row, Index at) { grad_movie[at] += grad_values[row]; });
      panel.backpropagate(first, frames, grad_movie, kDensePanel, grad_dynamics + first * row_floats);
    }
    panel.deliver(grad_modes, false);
  }

  // to[j][i] = from[i][j]
  static void transpose_block(const float* from, Index from_stride, Index height, Index width, float* to,
                              Index to_stride) {
    for (Index i = 0; i < height; i += kLanes) {
      for (Index j = 0; j < width; j += kLanes) {
        if (i + kLanes <= height && j + kLanes <= width) {
          transpose(from + i * from_stride + j, from_stride, to + j * to_stride + i, to_stride);
          continue;
        }
        for (Index y = i; y < smaller(height, i + kLanes); ++y) {
          for (Index x = j; x < smaller(width, j + kLanes); ++x) to[x * to_stride + y] = from[y * from_stride + x];
        }
      }
    }
  }

  void pack_by_point(Index panel, float* by_point) const {
    const float* modes = model_.modes + panel * kSparsePanel;
    for (Index point = 1; point <= kSparsePanel; ++point) store(by_point + point * row_floats - kLanes, Vec{});
    transpose_block(modes, model_.points, model_.components, points_in(panel), by_point, row_floats);
    // The next panel lies in more streams than the processor follows by itself.
    for (Index c = 0; c < model_.components; ++c) {
      for (Index x = kSparsePanel; x < 2 * kSparsePanel; x += 16)
        __builtin_prefetch(modes + c * model_.points + x, 0, 2);
    }
  }

  void sparse_forward(Index panel, float* values, float* by_point) const {
    pack_by_point(panel, by_point);
    const Index end = plan_.panel_offsets[panel + 1];
    constexpr int kGroup = 4;
    for (Index sample = plan_.panel_offsets[panel]; sample < end; sample += kGroup) {
      const float *modes[kGroup], *dynamics[kGroup];
      Vec sums[kGroup];
      NDMD_UNROLL for (int i = 0; i < kGroup; ++i) {
        const std::uint32_t place = plan_.place[smaller(sample + i, end - 1)];
        modes[i] = by_point + place % kSparsePanel * row_floats;
        dynamics[i] = dynamics_ + place / kSparsePanel * row_floats;
        sums[i] = Vec{};
      }
      for (Index c = 0; c < row_floats; c += kLanes) {
        NDMD_UNROLL for (int i = 0; i < kGroup; ++i) sums[i] += load(modes[i] + c) * load(dynamics[i] + c);
      }
      sum_runs<kGroup>(sums);
      NDMD_UNROLL for (int i = 0; i < kGroup; ++i) values[plan_.row[smaller(sample + i, end - 1)]] = sums[0][i];
    }
  }

  void sparse_backward(Index panel, const float* grad_values, float* grad_modes, float* grad_dynamics,
                       float* by_point) const {
    pack_by_point(panel, by_point);
    float* grad_by_point = by_point + kSparsePanel * row_floats;
    clear(grad_by_point, kSparsePanel * row_floats);
    const Pieces<SparseGradients::kVectors> widths(row_floats / kLanes);
    const Index end = plan_.panel_offsets[panel + 1];
    for (Index first = plan_.panel_offsets[panel]; first < end; first += kSampleChunk) {
      // Gathered in a loop of their own, the cache misses overlap.
      const Index count = smaller(kSampleChunk, end - first);
      float grads[kSampleChunk];
      for (Index i = 0; i < count; ++i) grads[i] = grad_values[plan_.row[first + i]];
      for (Index j = 0, c = 0; j < widths.count; c += widths[j++] * kLanes) {
        const SparseGradients strip{
            plan_.place + first, grads, count, row_floats, by_point + c, dynamics_ + c, grad_by_point + c,
            grad_dynamics + c};
        run_tile<SparseGradients, 1, SparseGradients::kVectors>(1, widths[j], strip);
      }
    }
    transpose_block(grad_by_point, row_floats, points_in(panel), model_.components, grad_modes + panel * kSparsePanel,
                    model_.points);
  }

  SamplePlan plan_;
  Model model_;
  Index panel_width_;
  const float* dynamics_ = nullptr;

 public:
  const Index panels, rows, row_floats;
};

inline void samples_forward(SamplePlan plan, Model model, float* values, int threads) {
  SampleKernel kernel(plan, model);
  const ThreadPool pool(kernel.work(), threads, model.frames * kernel.row_floats, kernel.scratch_floats());
  kernel.pad_dynamics(pool.shared());
  pool.each(kernel.panels, [&](Index panel, float* scratch) { kernel.forward(panel, values, scratch); });
}

inline void samples_backward(SamplePlan plan, Model model, const float* grad_values, float* grad_modes,
                             float* grad_dynamics, int threads) {
  SampleKernel kernel(plan, model);
  // A slice must have many samples for each frame, or its own sums would cost more than its samples.
  const Index slices = smaller(smaller(kMostSlices, kernel.panels), larger(2, kernel.rows / (64 * model.frames)));
  const Index floats = model.frames * kernel.row_floats, stride = round_up(floats, 16);
  const ThreadPool pool(kernel.work(), threads, (slices + 1) * stride, kernel.scratch_floats());
  float* partials = pool.shared();
  kernel.pad_dynamics(partials + slices * stride);
  pool.each(slices, [&](Index slice, float* scratch) {
    clear(partials + slice * stride, floats);
    for (Index panel = kernel.panels * slice / slices; panel < kernel.panels * (slice + 1) / slices; ++panel) {
      kernel.backward(panel, grad_values, grad_modes, partials + slice * stride, scratch);
    }
  });
  pool.each(model.frames, [&](Index t, float*) {
    for (Index slice = 0; slice < slices; ++slice) {
      const float* partial = partials + slice * stride + t * kernel.row_floats;
      (slice ? add_to : copy<float>)(grad_dynamics + t * model.components, partial, model.components);
    }
  });
}

}  // namespace
}  // namespace ndmd
