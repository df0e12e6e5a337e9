// The plan of the gridded transform: where each visibility reads the Fourier grid, and with what weights.
#pragma once

#include "fft.hpp"
#include "thread_pool.hpp"

namespace ndmd {
namespace {

// With kStencilWidth, this keeps the error under 1e-5 even for a point in the corner of a frame.
constexpr double kLeastOversampling = 1.5;
constexpr Index kShortestGrid = 64;  // a block of the grid must hold a frame's width, padded to whole strips
constexpr int kReach = kStencilWidth / 2;

inline Index grid_length(Index npix) { return fft_length(larger(kShortestGrid, ceil(kLeastOversampling * npix))); }

// Kaiser and Bessel's window, I₀(β √(1 − (distance / reach)²)), with the β of Beatty, Nishimura and Pauly (2005).
class Window {
 public:
  explicit Window(double oversampling)
      : beta_(kPi * sqrt(pow(kStencilWidth * (1 - 0.5 / oversampling), 2) - 0.8)), area_(spectrum(0)) {
    series_[0] = 1 / area_;
    for (int k = 1; k < kTerms; ++k) series_[k] = series_[k - 1] * beta_ * beta_ / (4 * k * k);
  }

  // The share of a pixel that comes through, at this distance from the centre as a share of the grid's length.
  double taper(double place) const { return spectrum(place) / area_; }

  // Fills the weights of the cells around `place`, and returns the first of those cells.
  Index weigh(double place, float* weights) const {
    const double first = ceil(place - kReach);
    for (int cell = 0; cell < kStencilWidth; cell += kHalf) {
      Real distance, sum{};
      for (int lane = 0; lane < kHalf; ++lane) distance[lane] = (first + cell + lane - place) / kReach;
      for (int k = kTerms - 1; k >= 0; --k) sum = sum * (1 - distance * distance) + series_[k];
      store(weights + cell, __builtin_convertvector(sum, HalfVec));
    }
    return Index(first);
  }

 private:
  static constexpr int kTerms = 28;

  double spectrum(double place) const {
    const double root = sqrt(beta_ * beta_ - pow(kPi * kStencilWidth * place, 2));
    return kStencilWidth * sinh(root) / root;
  }

  const double beta_, area_;
  double series_[kTerms];
};

// The FFT's twiddles, and then what undoes the window's taper in each column or row of a frame.
inline Index grid_table_floats(Index npix) { return 2 * grid_length(npix) + npix; }

inline void fill_stencils(const double* u, const double* v, const Index* frame_offsets, Index frames, Index npix,
                          Stencil* stencils, float* table) {
  const Index length = grid_length(npix), lines = length / 2 + 1;
  const Window window(double(length) / npix);
  fill_twiddles(length, table);
  for (Index x = 0; x < npix; ++x) table[2 * length + x] = 1 / window.taper(double(x - npix / 2) / length);

  const ThreadPool pool(0, 1, 2 * (lines + 1), 0);
  Index* const next_on_line = Arena(pool.shared()).take<Index>(lines + 1);
  // A real frame has V(−u, −v) = conj V(u, v), so half of the plane serves.
  const auto northward = [&](Index row) { return fabs(remainder(v[row], 1.0)) * length; };
  const auto line_of = [&](Index row) { return Index(ceil(northward(row) - kReach)) + kReach; };
  for (Index frame = 0; frame < frames; ++frame) {
    const Index begin = frame_offsets[frame], end = frame_offsets[frame + 1];
    clear(next_on_line, lines + 1);
    for (Index row = begin; row < end; ++row) ++next_on_line[line_of(row) + 1];
    for (Index line = 0; line < lines; ++line) next_on_line[line + 1] += next_on_line[line];
    for (Index row = begin; row < end; ++row) {
      Stencil& stencil = stencils[begin + next_on_line[line_of(row)]++];
      stencil.row = row;
      stencil.mirror = remainder(v[row], 1.0) < 0 ? -1 : 1;
      stencil.line = line_of(row);
      window.weigh(northward(row), stencil.north);
      stencil.column = (window.weigh(stencil.mirror * remainder(u[row], 1.0) * length, stencil.east) + length) % length;
      // The grid's origin is a pixel, which in an even frame is not the centre. Parting two real columns doubles them.
      const double turn = npix % 2 ? 0 : -kPi * (remainder(u[row], 2.0) + remainder(v[row], 2.0));
      stencil.factor[0] = 0.5 * cos(turn), stencil.factor[1] = 0.5 * sin(turn);
    }
  }
}

}  // namespace
}  // namespace ndmd
