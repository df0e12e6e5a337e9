// The misfit of visibilities with their stations' phases integrated out, and its gradient, for a group of chains.
#pragma once

#include "lanes.hpp"

namespace ndmd {
namespace {

struct Phasor {
  Chains real, imag;
};
NDMD_INLINE Phasor operator+(Phasor a, Phasor b) { return {a.real + b.real, a.imag + b.imag}; }
NDMD_INLINE Phasor operator*(Phasor a, Phasor b) {
  return {a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real};
}
NDMD_INLINE Phasor conjugate(Phasor a) { return {a.real, -a.imag}; }
NDMD_INLINE Chains modulus(Phasor a) { return square_root(a.real * a.real + a.imag * a.imag + 1e-24f); }
NDMD_INLINE Phasor unit(Phasor a) {
  const Chains inverse = 1 / modulus(a);
  return {a.real * inverse, a.imag * inverse};
}

// Pairs (a, b < a) of stations lie at packed(a − 1, b). Station 0 has phase 0, so the Hessian's row a − 1 is station a's.
class StationPhases {
 public:
  StationPhases(Chains* scratch, Index most)
      : coupling(reinterpret_cast<Phasor*>(scratch)), phasor(coupling + packed(most, 0)),
        strength(reinterpret_cast<Chains*>(phasor + most)), hessian(strength + packed(most, 0)),
        vector(hessian + packed(most, 0)) {}

  // From `coupling` to `phasor`, and to the slope of log|H| in each coupling. Gives log|H|.
  Chains solve_for(Index stations) const {
    const Index size = stations - 1;
    phasor[0] = {1 - Chains{}, Chains{}};
    for (Index a = 1; a < stations; ++a) {
      Phasor sum{};
      Chains degree = kPhaseLeak - Chains{};
      for (Index b = 0; b < a; ++b) {
        const Index pair = packed(a - 1, b);
        const Chains weight = strength[pair] = modulus(coupling[pair]);
        sum = sum + coupling[pair] * phasor[b];
        degree += weight;
        if (b) hessian[packed(a - 1, b - 1)] = -weight, hessian[packed(b - 1, b - 1)] += weight;
      }
      hessian[packed(a - 1, a - 1)] = degree;
      phasor[a] = unit(sum);
    }
    factor(hessian, size, vector);
    for (int iteration = 0; iteration < kPhaseIterations; ++iteration) {
      for (Index a = 1; a < stations; ++a) {
        Chains total{};
        for (Index b = 0; b < a; ++b) {
          const Chains pull = (coupling[packed(a - 1, b)] * phasor[b] * conjugate(phasor[a])).imag;
          total += pull;
          if (b) vector[b - 1] -= pull;
        }
        vector[a - 1] = total;
      }
      solve(hessian, size, vector);
      for (Index a = 1; a < stations; ++a) phasor[a] = unit(phasor[a] * Phasor{1 - Chains{}, vector[a - 1]});
    }
    Chains log_determinant{};
    for (Index i = 0; i < size; ++i) log_determinant -= log_of(hessian[packed(i, i)]);
    invert(hessian, size, vector);
    for (Index a = 1; a < stations; ++a) {
      for (Index b = 0; b < a; ++b) {
        Chains variance = hessian[packed(a - 1, a - 1)];
        if (b) variance += hessian[packed(b - 1, b - 1)] - 2 * hessian[packed(a - 1, b - 1)];
        const Index pair = packed(a - 1, b);
        const Chains slope = variance / strength[pair];
        coupling[pair] = {slope * coupling[pair].real, slope * coupling[pair].imag};
      }
    }
    return log_determinant;
  }

  Phasor *const coupling, *const phasor;

 private:
  Chains *const strength, *const hessian, *const vector;
};

inline void misfit(const Misfit& m, Chains* nodes) {
  const StationPhases phases(nodes + m.scratch, m.most_stations);
  const Phasor* const model = reinterpret_cast<Phasor*>(nodes + m.model);
  Phasor* const model_slope = reinterpret_cast<Phasor*>(nodes + m.adjoints + m.model);
  const Chains* const weights = nodes + m.weights;
  Chains *const weight_slope = nodes + m.adjoints + m.weights, total{};
  const auto observed = [&](Index row) { return Phasor{m.observed[2 * row] - Chains{}, m.observed[2 * row + 1] - Chains{}}; };
  for (Index group = 0, first = 0; group < m.groups; first = m.row_ends[group++]) {
    const Index end = m.row_ends[group], stations = m.stations[group];
    Chains sum{};
    if (stations) {
      clear(phases.coupling, packed(stations - 1, 0));
      for (Index row = first; row < end; ++row) {
        const Phasor ratio = observed(row) * conjugate(model[row]);
        Phasor& pair = phases.coupling[packed(m.baselines[2 * row] - 1, m.baselines[2 * row + 1])];
        pair = {pair.real + weights[row] * ratio.real, pair.imag + weights[row] * ratio.imag};
      }
      sum = phases.solve_for(stations);
    }
    for (Index row = first; row < end; ++row) {
      Phasor calibrated = observed(row), volume{};
      if (stations) {
        const Index a = m.baselines[2 * row], b = m.baselines[2 * row + 1];
        volume = calibrated * conjugate(phases.coupling[packed(a - 1, b)]);
        calibrated = calibrated * (conjugate(phases.phasor[a]) * phases.phasor[b]);
      }
      const Chains real = model[row].real - calibrated.real, imag = model[row].imag - calibrated.imag;
      const Chains square = real * real + imag * imag, weight = weights[row];
      sum += weight * square;
      weight_slope[row] = 0.5f * (square + volume.real * model[row].real + volume.imag * model[row].imag);
      model_slope[row] = {weight * (real + 0.5f * volume.real), weight * (imag + 0.5f * volume.imag)};
    }
    total += sum;
  }
  nodes[m.out] = 0.5f * total;
}

}  // namespace
}  // namespace ndmd
