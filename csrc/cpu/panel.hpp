// Modal synthesis and its gradients for one panel: a run of up to kDensePanel points, small enough to stay in cache.
#pragma once

#include "product.hpp"

namespace ndmd {
namespace {

// Frames taken together within a panel, so that one tile's width of their values fits the level-1 cache.
constexpr Index kFrameChunk = 48;

class Panel {
 public:
  static Index scratch_floats(const Model& model) { return 2 * model.components * kDensePanel; }

  // Packs the modes: aligned, padded with zeros, and at a stride that does not collide in the cache.
  Panel(const Model& model, Index first_point, Index points, float* scratch)
      : model_(model),
        first_point_(first_point),
        points_(points),
        modes_(scratch),
        grad_modes_(scratch + model.components * kDensePanel) {
    for (Index c = 0; c < model.components; ++c) {
      store(modes_ + c * kDensePanel + round_up(points, kLanes) - kLanes, Vec{});
      copy(modes_ + c * kDensePanel, model.modes + c * model.points + first_point, points);
    }
  }

  // Hands `frames` frames, from `first` on, to `finish`.
  template <class Finish>
  Finish synthesise(Index first, Index frames, Finish finish) const {
    const Index components = model_.components;
    return multiply({dynamics(first), components, 1, modes_, kDensePanel, components}, frames, points_, finish);
  }

  // Takes the gradient of those frames, padded with finite values, and adds to grad_dynamics (frames, C).
  void backpropagate(Index first, Index frames, const float* grad_movie, Index stride, float* grad_dynamics) {
    const Index components = model_.components;
    multiply({dynamics(first), 1, components, grad_movie, stride, frames}, components, points_,
             Write{{}, grad_modes_, kDensePanel, started_});
    add_dots({grad_movie, stride, modes_, kDensePanel, points_, grad_dynamics, components}, frames, components);
    started_ = true;
  }

  // Writes or adds what backpropagate has gathered to this panel's columns of grad_modes (C, P).
  void deliver(float* grad_modes, bool add) const {
    for (Index c = 0; c < model_.components; ++c) {
      (add ? add_to : copy<float>)(grad_modes + c * model_.points + first_point_, grad_modes_ + c * kDensePanel,
                                   points_);
    }
  }

 private:
  const float* dynamics(Index frame) const { return model_.dynamics + frame * model_.components; }

  Model model_;
  Index first_point_, points_;
  float *modes_, *grad_modes_;
  bool started_ = false;
};

}  // namespace
}  // namespace ndmd
