// Triangular solves for a few vectors, and a Newton step within bounds. kernels/reference/dense.py has the twins.
#pragma once

#include "lanes.hpp"
#include "team.hpp"

namespace ndmd {
namespace {

constexpr Index kBlockRows =
    4;  // of U. They stay in the cache while the vectors pass, and only the last block is short

// A block's step in Uᵀx = b.
inline void substitute_down(const double* rows, Index size, Index first, double* x) {
  const Index end = smaller(size, first + kBlockRows);
  double solved[kBlockRows] = {};
  for (Index i = first; i < end; ++i) {
    for (Index j = first; j < i; ++j) x[i] -= rows[(j - first) * size + i] * x[j];
    solved[i - first] = x[i] /= rows[(i - first) * size + i];
  }
  Index k = end;
  for (; k + kProblems <= size; k += kProblems) {
    Real rest = load(x + k);
    NDMD_UNROLL for (Index r = 0; r < kBlockRows; ++r) rest -= solved[r] * load(rows + r * size + k);
    store(x + k, rest);
  }
  for (; k < size; ++k) {
    for (Index r = 0; r < kBlockRows; ++r) x[k] -= solved[r] * rows[r * size + k];
  }
}

// A block's step in Ux = b.
inline void substitute_up(const double* rows, Index size, Index first, double* x) {
  const Index end = smaller(size, first + kBlockRows), whole = end + (size - end) / kProblems * kProblems;
  Real sums[kBlockRows] = {};
  for (Index k = end; k < whole; k += kProblems) {
    NDMD_UNROLL for (Index r = 0; r < kBlockRows; ++r) sums[r] += load(x + k) * load(rows + r * size + k);
  }
  for (Index i = end - 1; i >= first; --i) {
    const double* row = rows + (i - first) * size;
    double rest = x[i];
    for (int lane = 0; lane < kProblems; ++lane) rest -= sums[i - first][lane];
    for (Index k = whole; k < size; ++k) rest -= row[k] * x[k];
    for (Index k = i + 1; k < end; ++k) rest -= row[k] * x[k];
    x[i] = rest / row[i];
  }
}

// Solves Ux = b, or Uᵀx = b if `transposed`, for each of the vectors (count, size).
inline void substitute(const double* upper, Index size, bool transposed, const double* vectors, Index count,
                       double* solutions, int threads) {
  constexpr Index kVectors = 16;
  const Index blocks = ceil_div(size, kBlockRows);
  const Team team(count * size * size, threads, 0, 0);
  team.each(ceil_div(count, kVectors), [=](Index task, float*) {
    const Index begin = task * kVectors, end = smaller(count, begin + kVectors);
    copy(solutions + begin * size, vectors + begin * size, (end - begin) * size);
    for (Index block = 0; block < blocks; ++block) {
      const Index first = kBlockRows * (transposed ? block : blocks - 1 - block);
      for (Index b = begin; b < end; ++b) {
        (transposed ? substitute_down : substitute_up)(upper + first * size, size, first, solutions + b * size);
      }
    }
  });
}

inline void bounded_step(const double* gradient, const double* hessian, const double* bound, Index size, Index tries,
                         double* step) {
  const Team team(0, 1, 2 * (packed(size, 0) + 2 * size), 0);
  double *const damping = reinterpret_cast<double*>(team.shared()), *const column = damping + size;
  double* const matrix = column + size;
  clear(damping, size);
  for (bool beyond = true; beyond && tries-- > 0;) {
    for (Index i = 0; i < size; ++i) {
      copy(matrix + packed(i, 0), hessian + i * size, i + 1);
      matrix[packed(i, i)] += damping[i], step[i] = -gradient[i];
    }
    factor(matrix, size, column);
    solve(matrix, size, step);
    beyond = false;
    for (Index i = 0; i < size; ++i) {
      if (!(__builtin_fabs(step[i]) > bound[i])) continue;
      beyond = true, damping[i] = 1.5 * damping[i] + 0.1, step[i] = __builtin_copysign(bound[i], step[i]);
    }
  }
}

}  // namespace
}  // namespace ndmd
