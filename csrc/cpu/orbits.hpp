// The scan for an orbiting spot, with one orbit in each lane. kernels/reference/orbits.py is the twin.
#pragma once

#include "lanes.hpp"
#include "team.hpp"

namespace ndmd {
namespace {

// The share of one curve's variance that kWaves waves leave: a beat's cosine and sine, then those times the time.
template <int kWaves>
Real share_left(Curves curves, Index baseline, const Real (&orbit)[5], double ridge) {
  Real gram[kWaves][kWaves] = {}, on_trends[kWaves][kTrends] = {}, seen[kWaves] = {};
  double total = 0, samples = 0;
  for (Index i = baseline * curves.samples; i < (baseline + 1) * curves.samples; ++i) {
    if (!curves.present[i]) continue;
    const double time = curves.time[i], east = curves.phase_rate[2 * i], north = curves.phase_rate[2 * i + 1];
    const Complex turn = phasor(wrapped(orbit[4] * time));
    const Complex beat = phasor(
        wrapped((orbit[0] * east + orbit[1] * north) * turn.real + (orbit[2] * east + orbit[3] * north) * turn.imag));
    const Real waves[4] = {beat.real, beat.imag, beat.real * time, beat.imag * time};
    const double varying = curves.varying[i];
    NDMD_UNROLL for (int a = 0; a < kWaves; ++a) {
      seen[a] += waves[a] * varying;
      NDMD_UNROLL for (int b = 0; b <= a; ++b) gram[a][b] += waves[a] * waves[b];
      NDMD_UNROLL for (int k = 0; k < kTrends; ++k) on_trends[a][k] +=
          waves[a] * double(curves.trends[kTrends * i + k]);
    }
    total += varying * varying, ++samples;
  }
  for (int a = 0; a < kWaves; ++a) {
    gram[a][a] += ridge * samples;
    for (int b = 0; b <= a; ++b) {
      for (int k = 0; k < kTrends; ++k) gram[a][b] -= on_trends[a][k] * on_trends[b][k];
    }
  }
  Real left = everywhere(total);
  for (int k = 0; k < kWaves; ++k) {
    left -= seen[k] * seen[k] / gram[k][k];
    for (int a = k + 1; a < kWaves; ++a) {
      const Real ratio = gram[a][k] / gram[k][k];
      seen[a] -= ratio * seen[k];
      for (int b = k + 1; b <= a; ++b) gram[a][b] -= ratio * gram[b][k];
    }
  }
  return ((left > 0 ? left : Real{}) + 1) / (total + 1);
}

inline void unexplained_power(Curves curves, const float* orbits, Index count, bool drifting, double ridge,
                              float* scores, int threads) {
  const Team team(200 * count * curves.baselines * curves.samples, threads, 0, 0);
  team.each(ceil_div(count, kProblems), [=](Index task, float*) {
    const Index first = task * kProblems, lanes = smaller(kProblems, count - first);
    Real orbit[5] = {}, logs{};
    for (Index i = 0; i < 5 * lanes; ++i) orbit[i % 5][i / 5] = orbits[5 * first + i];
    for (Index baseline = 0; baseline < curves.baselines; ++baseline) {
      const Real left = (drifting ? share_left<4> : share_left<2>)(curves, baseline, orbit, ridge);
      for (Index lane = 0; lane < lanes; ++lane) logs[lane] += __builtin_log(left[lane]);
    }
    for (Index lane = 0; lane < lanes; ++lane) scores[first + lane] = logs[lane] / curves.baselines;
  });
}

}  // namespace
}  // namespace ndmd
