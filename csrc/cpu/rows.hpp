// Station gains on rows of visibilities. kernels/reference/rows.py has the definitions.
#pragma once

#include "lanes.hpp"
#include "team.hpp"

namespace ndmd {
namespace {

struct Number {
  double real, imag;
};
NDMD_INLINE Number operator*(Number a, Number b) {
  return {a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real};
}
NDMD_INLINE Number operator*(double a, Number b) { return {a * b.real, a * b.imag}; }
NDMD_INLINE Number conjugate(Number a) { return {a.real, -a.imag}; }

NDMD_INLINE Number number_at(ComplexRows rows, Index row) {
  if (rows.doubles) return static_cast<const Number*>(rows.values)[row];
  const float* parts = static_cast<const float*>(rows.values) + 2 * row;
  return {parts[0], parts[1]};
}

// Calls body(frame, row, |g₁ g₂*|, its phasor) for each row.
template <class Body>
void each_gain(RowGains gains, int threads, Body body) {
  const Index padded = round_up(gains.stations, kProblems);
  const Team team(200 * gains.frame_offsets[gains.frames], threads, 0, 6 * padded);
  team.each(gains.frames, [&](Index frame, float* scratch) {
    double *const size = reinterpret_cast<double*>(scratch), *const cosine = size + padded,
                  *const sine = cosine + padded;
    const Number* logs = reinterpret_cast<const Number*>(gains.logs) + frame * gains.stations;
    for (Index s = 0; s < padded; ++s) {
      size[s] = s < gains.stations ? logs[s].real : 0, sine[s] = s < gains.stations ? logs[s].imag : 0;
    }
    for (Index s = 0; s < padded; s += kProblems) {
      const Complex turn = phasor(wrapped(load(sine + s)));
      store(size + s, exponential(load(size + s))), store(cosine + s, turn.real), store(sine + s, turn.imag);
    }
    for (Index row = gains.frame_offsets[frame]; row < gains.frame_offsets[frame + 1]; ++row) {
      const Index i = gains.baselines[2 * row], j = gains.baselines[2 * row + 1];
      body(frame, row, size[i] * size[j], Number{cosine[i], sine[i]} * Number{cosine[j], -sine[j]});
    }
  });
}

inline void with_gains(ComplexRows values, RowGains gains, double* out, int threads) {
  each_gain(gains, threads, [=](Index, Index row, double size, Number turn) {
    reinterpret_cast<Number*>(out)[row] = size * turn * number_at(values, row);
  });
}

inline void turned_rows(ComplexRows model, const double* observed, const double* errors, RowGains gains,
                        const bool* bound, Turns out, int threads) {
  each_gain(gains, threads, [=](Index frame, Index row, double gain, Number phase) {
    const Number value = number_at(model, row);
    const double size = __builtin_sqrt(value.real * value.real + value.imag * value.imag), weight = 1 / errors[row];
    const Number turn = size > 0 ? weight / size * conjugate(value) : Number{weight, 0};
    const Number seen = turn * reinterpret_cast<const Number*>(observed)[row] * conjugate(phase);
    const Number* logs = reinterpret_cast<const Number*>(gains.logs) + frame * gains.stations;
    const Index i = gains.baselines[2 * row], j = gains.baselines[2 * row + 1];
    const double strength = out.strength[row] = gain * weight * size;
    reinterpret_cast<Number*>(out.turn)[row] = gain * turn;
    out.target[2 * row] = seen.real + strength * (logs[i].real + logs[j].real);
    out.target[2 * row + 1] = seen.imag + strength * (bound[i] * logs[i].imag - bound[j] * logs[j].imag);
  });
}

inline double misfit(ComplexRows measured, const double* observed, const double* sigma, Index rows, double floor) {
  double sum = 0;
  for (Index row = 0; row < rows; ++row) {
    const Number value = number_at(measured, row);
    const double real = value.real - observed[2 * row], imag = value.imag - observed[2 * row + 1];
    sum += (real * real + imag * imag) / (sigma[row] * sigma[row] + floor * floor);
  }
  return sum;
}

}  // namespace
}  // namespace ndmd
