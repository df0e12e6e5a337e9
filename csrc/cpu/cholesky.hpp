// A = UᵀU, and the diagonal of A⁻¹. Both are forward substitutions with Uᵀ, on panels of columns that are each kept as
// one contiguous strip.
#pragma once

#include "team.hpp"

namespace ndmd {
namespace {

// An upper triangle, padded with the identity to whole panels.
template <class T>
class Triangle {
  static constexpr int kRows = 4, kVectors = kRegisters == 32 ? 4 : kPerVector<T> % kRows ? 2 : 3;
  typedef T Vector __attribute__((vector_size(sizeof(Vec))));

 public:
  static constexpr Index kWidth = kVectors * kPerVector<T>;

  static Index panels(Index size) { return ceil_div(size, kWidth); }
  static Index strip_floats(Index size) { return panels(size) * kWidth * kWidth * Index(sizeof(T) / sizeof(float)); }
  static Index scratch_floats(Index size) { return strip_floats(size) * (panels(size) + 3) / 2; }

  Triangle(Index size, float* scratch)
      : size_(size), strips_(reinterpret_cast<T*>(scratch)), inverse_pivots_(strip(panels(size))) {}

  // Panel p holds its rows 0 to (p + 1) kWidth.
  T* strip(Index panel) const { return strips_ + panel * (panel + 1) / 2 * kWidth * kWidth; }
  T& inverse_pivot(Index row) const { return inverse_pivots_[row]; }

  // Reads a panel's kWidth rows from the upper triangle of a row-major matrix.
  void pack_rows(Index top_panel, const double* matrix) const {
    for (Index row = top_panel * kWidth; row < (top_panel + 1) * kWidth; ++row) {
      for (Index panel = top_panel, left = top_panel * kWidth; left < size_; ++panel, left += kWidth) {
        T* to = strip(panel) + row * kWidth;
        if (panel > top_panel && left + kWidth <= size_) {
          const double* from = matrix + row * size_ + left;
          NDMD_UNROLL for (Index x = 0; x < kWidth; ++x) to[x] = from[x];
          continue;
        }
        for (Index x = left; x < left + kWidth; ++x) {
          to[x - left] = row <= x && x < size_ ? matrix[row * size_ + x] : row == x;
        }
      }
    }
  }

  // Writes a row, with zeros before the diagonal.
  void unpack_row(Index row, T* to) const {
    for (Index panel = row / kWidth, left = panel * kWidth; left < size_; ++panel, left += kWidth) {
      const T* from = strip(panel) + row * kWidth;
      if (left + kWidth <= size_) {
        __builtin_memcpy(to + left, from, kWidth * sizeof(T));
      } else {
        __builtin_memcpy(to + left, from, (size_ - left) * sizeof(T));
      }
    }
    clear(to, row);
  }

  // Solves a panel's kWidth rows of Uᵀ X = B in place, in a strip that is zero above row `first` and solved from there
  // down to these rows. If the strip is the panel's own, this finds its pivots.
  void substitute(Index panel, T* unknowns, Index first) const {
    for (Index row = panel * kWidth; row < (panel + 1) * kWidth; row += kRows) {
      substitute_tile(strip(panel) + row % kWidth, row, unknowns, first, unknowns == strip(panel));
    }
  }

 private:
  __attribute__((noinline)) void substitute_tile(const T* columns, Index row, T* unknowns, Index first,
                                                 bool find_pivots) const {
    Vector* const rows = reinterpret_cast<Vector*>(unknowns);
    Vector sums[kRows][kVectors];
    NDMD_UNROLL for (int r = 0; r < kRows; ++r) {
      NDMD_UNROLL for (int v = 0; v < kVectors; ++v) sums[r][v] = rows[(row + r) * kVectors + v];
    }
    const Vector* known = rows + first * kVectors;
    for (const T *u = columns + first * kWidth, *end = columns + row * kWidth; u < end;
         u += kWidth, known += kVectors) {
      NDMD_UNROLL for (int r = 0; r < kRows; ++r) {
        const Vector factor = u[r] - Vector{};
        NDMD_UNROLL for (int v = 0; v < kVectors; ++v) sums[r][v] -= factor * known[v];
      }
    }
    NDMD_UNROLL for (int r = 0; r < kRows; ++r) {
      Vector* const solved = rows + (row + r) * kVectors;
      NDMD_UNROLL for (int q = 0; q < r; ++q) {
        const T factor = columns[(row + q) * kWidth + r];
        NDMD_UNROLL for (int v = 0; v < kVectors; ++v) sums[r][v] -= factor * rows[(row + q) * kVectors + v];
      }
      if (find_pivots) {
        NDMD_UNROLL for (int v = 0; v < kVectors; ++v) solved[v] = sums[r][v];
        inverse_pivot(row + r) = 1 / __builtin_sqrt(columns[(row + r) * kWidth + r]);
      }
      const T scale = inverse_pivot(row + r);
      NDMD_UNROLL for (int v = 0; v < kVectors; ++v) solved[v] = sums[r][v] * scale;
    }
  }

  const Index size_;
  T *const strips_, *const inverse_pivots_;
};

inline bool cholesky(double* matrix, Index size, int threads) {
  using Upper = Triangle<double>;
  const Index panels = Upper::panels(size);
  // Each row of panels is a job of its own, so a small matrix has too little to share.
  const Team team(size * size * size / 24, threads, Upper::scratch_floats(size), 0);
  const Upper upper(size, team.shared());
  team.each(panels, [&](Index panel, float*) { upper.pack_rows(panel, matrix); });
  for (Index top = 0; top < panels; ++top) {
    upper.substitute(top, upper.strip(top), 0);
    for (Index row = top * Upper::kWidth; row < (top + 1) * Upper::kWidth; ++row) {
      if (!(upper.inverse_pivot(row) > 0 && __builtin_isfinite(upper.inverse_pivot(row)))) return false;
    }
    team.each(panels - top - 1, [&](Index later, float*) { upper.substitute(top, upper.strip(top + 1 + later), 0); });
  }
  team.each(size, [&](Index row, float*) { upper.unpack_row(row, matrix + row * size); });
  return true;
}

// The squared length of each column of U⁻ᵀ, in float32.
inline void inverse_diagonal(const double* factor, Index size, double* diagonal, int threads) {
  using Upper = Triangle<float>;
  constexpr Index kWidth = Upper::kWidth;
  const Index panels = Upper::panels(size), padded = panels * kWidth;
  const Team team(size * size * size / 6, threads, Upper::scratch_floats(size), Upper::strip_floats(size));
  const Upper upper(size, team.shared());
  team.each(panels, [&](Index panel, float*) { upper.pack_rows(panel, factor); });
  for (Index row = 0; row < padded; ++row) upper.inverse_pivot(row) = row < size ? 1 / factor[row * size + row] : 1;
  team.each(panels, [&](Index panel, float* unknowns) {
    const Index first = panel * kWidth;
    clear(unknowns + first * kWidth, (padded - first) * kWidth);
    for (Index x = 0; x < kWidth; ++x) unknowns[(first + x) * kWidth + x] = 1;
    for (Index below = panel; below < panels; ++below) upper.substitute(below, unknowns, first);
    double squares[kWidth] = {};
    for (const float* row = unknowns + first * kWidth; row < unknowns + size * kWidth; row += kWidth) {
      for (Index x = 0; x < kWidth; ++x) squares[x] += row[x] * row[x];
    }
    for (Index x = first; x < smaller(size, first + kWidth); ++x) diagonal[x] = squares[x - first];
  });
}

}  // namespace
}  // namespace ndmd
