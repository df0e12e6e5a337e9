// Langevin steps for groups of chains. Each group stays on one thread for the whole call.
#pragma once

#include "program.hpp"
#include "team.hpp"

namespace ndmd {
namespace {

// Uniform with unit variance, from a hash of the counter, so that the torch twin draws the same numbers.
NDMD_INLINE Chains uniform(Bits counter) {
  counter = (counter ^ counter >> 16) * 0x7feb352du;
  counter = (counter ^ counter >> 15) * 0x2c1b3c6du;
  return ((Chains)(counter >> 9 | 0x3f800000u) - 1.5f) * 3.46410162f;
}

inline void advance_group(const Program& program, const Dynamics& dynamics, Index group, Chains* last_force) {
  const Index size = program.parameters;
  Chains *const nodes = reinterpret_cast<Chains*>(program.values) + group * program.nodes;
  const Chains* const slope = nodes + program.adjoints;
  const std::int32_t* const place = program.parameter_nodes;
  const Chains* const scale = reinterpret_cast<const Chains*>(dynamics.scale) + group * size;
  Chains *const velocity = reinterpret_cast<Chains*>(dynamics.velocity) + group * size;
  Chains *const squares = reinterpret_cast<Chains*>(dynamics.squares) + group * size;
  Chains* const sums = reinterpret_cast<Chains*>(dynamics.sums) + group * dynamics.watches;
  Chains step = load<Chains>(dynamics.step + group * kGroup);
  Bits counter = load<Bits>(reinterpret_cast<const float*>(dynamics.keys) + group * kGroup);
  clear(last_force, size);
  for (Index count = 0; count < dynamics.steps; ++count) {
    run(program, nodes);
    for (Index i = 0; i < dynamics.watches; ++i) sums[i] += nodes[dynamics.watched[i]];
    Chains change{}, along{}, speed{};
    for (Index i = 0; i < size; ++i) {
      const Chains gradient = slope[place[i]] + nodes[place[i]], force = gradient * scale[i];
      const Chains difference = force - last_force[i];
      squares[i] += gradient * gradient;
      last_force[i] = force;
      change += difference * difference;
      along += difference * velocity[i];
      velocity[i] = at_most(at_least(velocity[i] - step * force, -kFastest), kFastest);
      speed += velocity[i] * velocity[i];
    }
    const Chains normal = square_root(float(size) / speed), kept = exp_of(-float(dynamics.friction) * step);
    const Chains fresh = square_root(1 - kept * kept), half = 0.5f * step;
    for (Index i = 0; i < size; ++i, counter += 1) {
      const Chains before = normal * velocity[i];
      velocity[i] = kept * before + fresh * uniform(counter);
      nodes[place[i]] += half * scale[i] * (before + velocity[i]);
    }
    if (!count) continue;
    const Chains stiffness = step * change / (along < 0 ? -along : along);
    const Chains slack = at_least(1 - stiffness / float(dynamics.stiffness), -2);
    step = at_most(step * (1 + float(dynamics.pace) * slack), kLongestStep);
  }
  reinterpret_cast<Chains*>(dynamics.step)[group] = step;
}

inline void evaluate_chains(Program program, int threads) {
  const Team team(kWorthThreads * program.groups, smaller(threads, program.groups), 0, 1);
  team.each(program.groups, [&](Index group, float*) {
    run(program, reinterpret_cast<Chains*>(program.values) + group * program.nodes);
  });
}

inline void advance_chains(Program program, Dynamics dynamics, int threads) {
  const Team team(kWorthThreads * program.groups, smaller(threads, program.groups), 0, program.parameters * kGroup);
  team.each(program.groups, [&](Index group, float* own) {
    advance_group(program, dynamics, group, reinterpret_cast<Chains*>(own));
  });
}

}  // namespace
}  // namespace ndmd
