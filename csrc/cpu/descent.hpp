// L-BFGS on one problem, step for step as in search/descent.py.
#pragma once

#include "team.hpp"

namespace ndmd {
namespace {

class Descent {
 public:
  Descent(Index size, Arena& arena)
      : size_(size), length_(round_up(size, kLanes)), memory_(arena.take<float>((2 * kMemory + 5) * length_)) {}

  // score(position, gradient) gives the loss. `position` and `gradient` are left at the best point.
  template <class Score>
  double run(Score score, Index steps, float* position, float* gradient) {
    clear(memory_, (2 * kMemory + 5) * length_);
    float *here = vector(0), *slope_here = vector(1), *trial = vector(2), *slope_there = vector(3), *move = vector(4);
    copy(here, position, size_);
    double loss = score(here, slope_here);
    const float norm = __builtin_sqrtf(dot(slope_here, slope_here));
    float scale = 1 / (norm < 2 ? 2 : norm), rate = 1, curvatures[kMemory] = {};
    for (Index step = 0; step < steps; ++step) {
      const Index slot = step % kMemory;
      find_move(slope_here, curvatures, slot, scale, -rate, move);
      combine(trial, here, 1, move);
      const double reached = score(trial, slope_there);
      combine(change_of(slot), slope_there, -1, slope_here), copy(move_of(slot), move, length_);
      const float slope = dot(move, slope_here), rise = reached - loss;
      const float curvature = dot(move, change_of(slot)), size = dot(change_of(slot), change_of(slot));
      const bool accepted = rise <= kSufficientFall * (slope < 0 ? slope : 0) && __builtin_isfinite(size);
      const bool convex = accepted && curvature > 1e-6f * __builtin_fabsf(slope);
      const float parabola = -slope / (2 * (rise - slope));
      curvatures[slot] = convex ? curvature : 0;
      if (convex) scale = curvature / size;
      rate = convex ? 1 : rate * (accepted ? 2 : parabola > 0.5f ? 0.5f : parabola > 0.1f ? parabola : 0.1f);
      if (accepted) copy(here, trial, length_), copy(slope_here, slope_there, length_), loss = reached;
    }
    copy(position, here, size_), copy(gradient, slope_here, size_);
    return loss;
  }

 private:
  static constexpr int kMemory = 8;
  static constexpr float kSufficientFall = 1e-4f;

  float* vector(Index index) const { return memory_ + (2 * kMemory + index) * length_; }
  float* move_of(Index slot) const { return memory_ + slot * length_; }
  float* change_of(Index slot) const { return memory_ + (kMemory + slot) * length_; }

  float dot(const float* a, const float* b) const {
    Vec lanes{};
    for (Index x = 0; x < length_; x += kLanes) lanes += load(a + x) * load(b + x);
    float total = 0;
    for (int lane = 0; lane < kLanes; ++lane) total += lanes[lane];
    return total;
  }

  void combine(float* to, const float* a, float weight, const float* b) const {
    for (Index x = 0; x < length_; x += kLanes) store(to + x, load(a + x) + weight * load(b + x));
  }

  // The two-loop recursion, times `factor`. Pairs with no curvature are empty.
  void find_move(const float* gradient, const float* curvatures, Index oldest, float scale, float factor,
                 float* move) const {
    float shares[kMemory] = {};
    for (Index x = 0; x < length_; x += kLanes) store(move + x, factor * load(gradient + x));
    for (Index age = kMemory - 1; age >= 0; --age) {
      const Index slot = (oldest + age) % kMemory;
      if (!curvatures[slot]) continue;
      shares[slot] = dot(move_of(slot), move) / curvatures[slot];
      combine(move, move, -shares[slot], change_of(slot));
    }
    for (Index x = 0; x < length_; x += kLanes) store(move + x, scale * load(move + x));
    for (Index age = 0; age < kMemory; ++age) {
      const Index slot = (oldest + age) % kMemory;
      if (!curvatures[slot]) continue;
      combine(move, move, shares[slot] - dot(change_of(slot), move) / curvatures[slot], move_of(slot));
    }
  }

  const Index size_, length_;
  float* const memory_;
};

}  // namespace
}  // namespace ndmd
