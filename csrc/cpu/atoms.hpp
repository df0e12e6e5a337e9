// The dense search's atoms. kernels/reference/atoms.py has the definitions.
#pragma once

#include "lanes.hpp"
#include "product.hpp"
#include "team.hpp"

namespace ndmd {
namespace {

// The k-th largest of some values, counted from 0, by Hoare's selection. It reorders them.
inline double kth_largest(double* values, Index count, Index k) {
  for (Index low = 0, high = count - 1; low < high;) {
    const double pivot = values[k];
    Index i = low, j = high;
    while (i <= j) {
      while (values[i] > pivot) ++i;
      while (values[j] < pivot) --j;
      if (i > j) break;
      const double moved = values[i];
      values[i++] = values[j], values[j--] = moved;
    }
    if (j < k) low = i;
    if (k < i) high = j;
  }
  return values[k];
}

// Fills up to `most` places and variances, and gives their number.
inline Index strongest_atoms(Spectra spectra, const double* curvature, const double* power, double faintest, Index most,
                             Index* places, double* variances) {
  const Index cells = spectra.modes * spectra.functions;
  const Team team(0, 1, 8 * cells, 0);
  double *const seen = reinterpret_cast<double*>(team.shared()), *const ranks = seen + 3 * cells;
  Index count = 0;
  for (Index j = 0; j < spectra.modes; ++j) {
    for (Index k = 0; k < spectra.functions; ++k) {
      const double ceiling = j ? spectra.level[j] * spectra.peak[k] : spectra.still[k];
      const bool first = j + k == 0;
      if (!first && !(ceiling * curvature[k] > faintest)) continue;
      const double miss = (spectra.omega[j] - spectra.centre[k]) / spectra.width[k], fall = 1 + miss * miss / 4;
      const double variance = j ? ceiling / (fall * fall * __builtin_sqrt(fall)) : ceiling;
      const double visibility = variance * curvature[k];
      const double rank = first ? __builtin_inf() : visibility > faintest ? visibility * variance * power[k] : 0;
      if (!(rank > 0)) continue;
      seen[3 * count] = ranks[count] = rank;
      seen[3 * count + 1] = double(j * spectra.functions + k), seen[3 * count++ + 2] = variance;
    }
  }
  most = smaller(most, count);
  if (most < 1) return 0;
  const double lowest = kth_largest(ranks, count, most - 1);
  Index equals = most, taken = 0;
  for (Index i = 0; i < count; ++i) equals -= ranks[i] > lowest;
  for (const double* cell = seen; taken < most; cell += 3) {
    if (cell[0] > lowest || (cell[0] == lowest && equals-- > 0)) {
      places[taken] = Index(cell[1]), variances[taken++] = cell[2];
    }
  }
  return taken;
}

// What the two linear maps share: the waves of the modes that have atoms, and each thread's tables.
class Waves {
 public:
  Waves(AtomMovie movie, Index count, int threads)
      : rows(movie.count ? 2 * movie.mode[movie.count - 1] + 2 : 0),
        length(round_up(movie.frames, kProblems)),
        width(round_up(movie.columns, kProblems)),
        team(2 * count * rows * length * width, threads, 2 * (rows + 1) * length, 2 * (rows + length) * width),
        values(reinterpret_cast<double*>(team.shared())) {
    double* const elapsed = values + rows * length;
    for (Index t = 0; t < length; ++t) elapsed[t] = t < movie.frames ? movie.times[t] - 0.5 : 0;
    for (Index row = 0; row < rows; row += 2) {
      for (Index t = 0; t < length; t += kProblems) {
        const Complex wave = phasor(wrapped(movie.omega[row / 2] * load(elapsed + t)));
        store(values + row * length + t, wave.real), store(values + (row + 1) * length + t, -wave.imag);
      }
    }
  }

  const Index rows, length, width;  // cos and −sin of each mode; the frames and the columns, padded
  const Team team;
  double* const values;
};

// unknowns (count, 2A) -> (count, T, columns)
inline void atom_trajectories(AtomMovie movie, const double* unknowns, Index count, double* trajectories, int threads) {
  const Waves waves(movie, count, threads);
  const Index width = waves.width;
  waves.team.each(count, [&](Index b, float* scratch) {
    double *const table = reinterpret_cast<double*>(scratch), *const frames = table + waves.rows * width;
    clear(table, waves.rows * width);
    for (Index a = 0; a < movie.count; ++a) {
      double *const real = table + 2 * movie.mode[a] * width, *const imaginary = real + width;
      const double *z = unknowns + 2 * (b * movie.count + a), *w = movie.weights + 2 * a;
      const Index p = movie.pairs[2 * a], q = movie.pairs[2 * a + 1];
      real[p] += w[0] * z[0], imaginary[p] += w[0] * z[1];
      real[q] -= w[1] * z[1], imaginary[q] += w[1] * z[0];
    }
    multiply<double>({waves.values, 1, waves.length, table, width, waves.rows}, movie.frames, width,
                     WriteOf<double>{{}, frames, width});
    for (Index t = 0; t < movie.frames; ++t) {
      copy(trajectories + (b * movie.frames + t) * movie.columns, frames + t * width, movie.columns);
    }
  });
}

// per_frame (count, T, columns) -> (count, 2A)
inline void atom_projection(AtomMovie movie, const double* per_frame, Index count, double* unknowns, int threads) {
  const Waves waves(movie, count, threads);
  const Index width = waves.width;
  waves.team.each(count, [&](Index b, float* scratch) {
    double *const table = reinterpret_cast<double*>(scratch), *const frames = table + waves.rows * width;
    for (Index t = 0; t < movie.frames; ++t) {
      copy(frames + t * width, per_frame + (b * movie.frames + t) * movie.columns, movie.columns);
      clear(frames + t * width + movie.columns, width - movie.columns);
    }
    multiply<double>({waves.values, waves.length, 1, frames, width, movie.frames}, waves.rows, width,
                     WriteOf<double>{{}, table, width});
    for (Index a = 0; a < movie.count; ++a) {
      const double *real = table + 2 * movie.mode[a] * width, *imaginary = real + width, *w = movie.weights + 2 * a;
      const Index p = movie.pairs[2 * a], q = movie.pairs[2 * a + 1];
      double* const z = unknowns + 2 * (b * movie.count + a);
      z[0] = w[0] * real[p] + w[1] * imaginary[q], z[1] = w[0] * imaginary[p] - w[1] * real[q];
    }
  });
}

}  // namespace
}  // namespace ndmd
