// Langevin steps for groups of chains. Each group stays on one thread for the whole call.
#pragma once

#include "program.hpp"
#include "thread_pool.hpp"

namespace ndmd {
namespace {

// Uniform with unit variance, from a hash of the counter, so that the torch twin draws the same numbers.
template <class V>
NDMD_INLINE V uniform(V keys, std::uint32_t count) {
  using Bits = typename Unsigned<V>::Bits;
  Bits counter;
  NDMD_UNROLL for (unsigned lane = 0; lane < sizeof(V) / 4; ++lane) counter[lane] = lane / kGroup;
  counter += (Bits)keys + count;
  counter = (counter ^ counter >> 16) * 0x7feb352du;
  counter = (counter ^ counter >> 15) * 0x2c1b3c6du;
  return ((V)(counter >> 9 | 0x3f800000u) - 1.5f) * 3.46410162f;
}

// A sum over the parameters, for each chain.
struct Total {
  Vec packs{};
  Chains rest{};

  template <class V>
  NDMD_INLINE void operator+=(V terms) {
    if constexpr (sizeof(V) == sizeof(Vec)) packs += terms; else rest += terms;
  }
  NDMD_INLINE Chains value() const {
    const Vec copy = packs;
    const float* const floats = reinterpret_cast<const float*>(&copy);
    return rest + (kPack > 1 ? load<Chains>(floats) + load<Chains>(floats + kLanes - kGroup) : load<Chains>(floats));
  }
};

inline void advance_group(const Program& program, const Dynamics& dynamics, Index group, float* last_force) {
  const Index size = program.parameters, own = group * size * kGroup;
  Chains* const nodes = reinterpret_cast<Chains*>(program.values) + group * program.nodes;
  const Chains* const slope = nodes + program.adjoints;
  const std::int32_t* const place = program.parameter_nodes;
  const float* const scales = dynamics.scale + own;
  float *const velocities = dynamics.velocity + own, *const squares = dynamics.squares + own;
  Chains* const sums = reinterpret_cast<Chains*>(dynamics.sums) + group * dynamics.watches;
  Chains step = load<Chains>(dynamics.step + group * kGroup);
  const Chains keys = load<Chains>(reinterpret_cast<const float*>(dynamics.keys) + group * kGroup);
  clear(last_force, size * kGroup);
  for (Index count = 0; count < dynamics.steps; ++count) {
    run(program, nodes);
    for (Index i = 0; i < dynamics.watches; ++i) sums[i] += nodes[dynamics.watched[i]];
    Total change, along, speed;
    in_vectors(size, [&](Index i, auto width) {
      using V = decltype(width);
      const Index at = i * kGroup;
      const V gradient = gathered(slope, place + i, width) + gathered(nodes, place + i, width);
      const V force = gradient * load<V>(scales + at), difference = force - load<V>(last_force + at);
      const V before = load<V>(velocities + at);
      const V after = at_most(at_least(before - repeated(step, width) * force, -kFastest), kFastest);
      store(squares + at, load<V>(squares + at) + gradient * gradient);
      store(last_force + at, force);
      store(velocities + at, after);
      change += difference * difference;
      along += difference * before;
      speed += after * after;
    });
    const Chains normal = square_root(float(size) / speed.value()), kept = exp_of(-float(dynamics.friction) * step);
    const Chains fresh = square_root(1 - kept * kept), half = 0.5f * step;
    in_vectors(size, [&](Index i, auto width) {
      using V = decltype(width);
      const V before = repeated(normal, width) * load<V>(velocities + i * kGroup);
      const V kick = repeated(fresh, width) * uniform(repeated(keys, width), count * size + i);
      const V after = repeated(kept, width) * before + kick;
      const V move = repeated(half, width) * load<V>(scales + i * kGroup) * (before + after);
      store(velocities + i * kGroup, after);
      scatter(gathered(nodes, place + i, width) + move, nodes, place + i);
    });
    if (!count) continue;
    const Chains turn = along.value(), stiffness = step * change.value() / (turn < 0 ? -turn : turn);
    const Chains slack = at_least(1 - stiffness / float(dynamics.stiffness), -2);
    step = at_most(step * (1 + float(dynamics.pace) * slack), kLongestStep);
  }
  reinterpret_cast<Chains*>(dynamics.step)[group] = step;
}

inline void evaluate_chains(Program program, int threads) {
  const ThreadPool pool(kWorthThreads * program.groups, smaller(threads, program.groups), 0, 1);
  pool.each(program.groups, [&](Index group, float*) {
    run(program, reinterpret_cast<Chains*>(program.values) + group * program.nodes);
  });
}

inline void advance_chains(Program program, Dynamics dynamics, int threads) {
  const ThreadPool pool(kWorthThreads * program.groups, smaller(threads, program.groups), 0, program.parameters * kGroup);
  pool.each(program.groups, [&](Index group, float* own) {
    advance_group(program, dynamics, group, own);
  });
}

}  // namespace
}  // namespace ndmd
