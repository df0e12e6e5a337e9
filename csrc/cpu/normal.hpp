// The normal matrix of the dense search, gathered from its beat sums. kernels/reference/dense.py has the definition.
#pragma once

#include "lanes.hpp"
#include "product.hpp"
#include "team.hpp"

namespace ndmd {
namespace {

// table (pairs, count) = Σ_t triangles_t exp(i beat (t − ½)). The count is a multiple of eight.
inline void beat_sums(const double* triangles, const double* times, Index frames, Index pairs, const double* beats,
                      Index count, double* table, int threads) {
  constexpr Index kPairs = 96, kFrames = 128;  // their triangles stay in the cache while all the waves pass
  const Index width = 2 * count;
  const Team team(2 * frames * pairs * width, threads, 2 * frames * width, 2 * kPairs * kFrames);
  double* const waves = reinterpret_cast<double*>(team.shared());
  for (Index t = 0; t < frames; ++t) {
    for (Index k = 0; k < count; k += kProblems) {
      const Complex wave = phasor(wrapped((times[t] - 0.5) * load(beats + k)));
      double* const to = waves + t * width + 2 * k;
      for (int lane = 0; lane < kProblems; ++lane) to[2 * lane] = wave.real[lane], to[2 * lane + 1] = wave.imag[lane];
    }
  }
  team.each(ceil_div(pairs, kPairs), [=](Index task, float* scratch) {
    const Index first = task * kPairs, taken = smaller(kPairs, pairs - first);
    double* near = reinterpret_cast<double*>(scratch);
    for (Index frame = 0; frame < frames; frame += kFrames) {
      const Index depth = smaller(kFrames, frames - frame);
      for (Index t = 0; t < depth; ++t) copy(near + t * kPairs, triangles + (frame + t) * pairs + first, taken);
      multiply<double>({near, 1, kPairs, waves + frame * width, width, depth}, taken, width,
                       WriteOf<double>{{}, table + first * width, width, frame > 0});
    }
  });
}

typedef double Sum __attribute__((vector_size(16), aligned(8)));  // real, imaginary

// The sum at one beat between two atoms' complex functions. A `sense` of −1 conjugates the first function.
NDMD_INLINE Sum between(const BeatSums& sums, const WaveAtoms& atoms, Index a, Index b, Index slot, double sense) {
  const Sum* at_beat = reinterpret_cast<const Sum*>(sums.table) + (slot >> 1);
  const auto entry = [&](int part_a, int part_b) {
    const Index i = atoms.columns[2 * a + part_a], j = atoms.columns[2 * b + part_b];
    const double weight = atoms.weights[2 * a + part_a] * atoms.weights[2 * b + part_b];
    return weight * at_beat[packed(larger(i, j), smaller(i, j)) * sums.beats];
  };
  const Sum conjugation{1, 1.0 - 2 * (slot & 1)};
  if (atoms.weights[2 * a + 1] == 0 && atoms.weights[2 * b + 1] == 0) return entry(0, 0) * conjugation;
  const Sum straight = (entry(0, 0) - sense * entry(1, 1)) * conjugation;
  const Sum crossed = (entry(0, 1) + sense * entry(1, 0)) * conjugation;
  return straight + Sum{-crossed[1], crossed[0]};
}

inline void normal_matrix(BeatSums sums, WaveAtoms atoms, double* matrix, int threads) {
  const Index size = 2 * atoms.count;
  const Team team(200 * atoms.count * atoms.count, threads, 0, 0);
  team.each(atoms.count, [=](Index a, float*) {
    const Index *differences = sums.slots + atoms.mode[a] * sums.modes, *totals = differences + sums.modes * sums.modes;
    double *real = matrix + 2 * a * size, *imaginary = real + size;
    for (Index b = a; b < atoms.count; ++b) {
      const Sum difference = between(sums, atoms, a, b, differences[atoms.mode[b]], -1);
      const Sum total = between(sums, atoms, a, b, totals[atoms.mode[b]], 1);
      const Sum plus = 0.5 * (difference + total), minus = 0.5 * (difference - total);
      real[2 * b] = plus[0], real[2 * b + 1] = -plus[1];
      imaginary[2 * b] = minus[1], imaginary[2 * b + 1] = minus[0];
    }
    real[2 * a] += 1, imaginary[2 * a + 1] += 1;
  });
}

}  // namespace
}  // namespace ndmd
