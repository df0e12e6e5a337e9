// Float64 arithmetic and small Hermitian systems, for one independent problem in each lane of a vector.
#pragma once

#include <cmath>

#include "chains.hpp"

namespace ndmd {
namespace {

constexpr int kProblems = kHalf;
using Mask = decltype(Real{} < Real{});

NDMD_INLINE Real everywhere(double value) { return value - Real{}; }
NDMD_INLINE Real magnitude(Real x) { return x < 0 ? -x : x; }

inline Real root(Real x) {
  for (int lane = 0; lane < kProblems; ++lane) x[lane] = __builtin_sqrt(x[lane]);
  return x;
}

inline bool any(Mask mask) {
  for (int lane = 0; lane < kProblems; ++lane) {
    if (mask[lane]) return true;
  }
  return false;
}

// Adding this rounds to a whole number, and leaves that number in the low bits.
constexpr double kRounder = 0x1.8p52;

NDMD_INLINE Real wrapped(Real phase) { return phase - 2 * kPi * ((phase * (0.5 / kPi) + kRounder) - kRounder); }

constexpr double factorial(int k) { return k > 1 ? k * factorial(k - 1) : 1; }

// Σ power^n / (First + n Step)! up to the term in Last!, by Horner's rule.
template <int First, int Step, int Last>
NDMD_INLINE Real horner(Real power) {
  constexpr double kCoefficient = 1 / factorial(First);
  if constexpr (First + Step > Last) {
    return everywhere(kCoefficient);
  } else {
    return kCoefficient + power * horner<First + Step, Step, Last>(power);
  }
}

// The same sum as two chains of half the length, which the processor runs side by side.
template <int First, int Step, int Last>
NDMD_INLINE Real taylor(Real power) {
  return horner<First, 2 * Step, Last>(power * power) + power * horner<First + Step, 2 * Step, Last>(power * power);
}

NDMD_INLINE Real exponential(Real x) {
  constexpr double kLog2 = 0.69314718055994530942;
  x = x > 700 ? everywhere(700) : x < -700 ? everywhere(-700) : x;
  const Real shifted = x * (1 / kLog2) + kRounder;
  const Real two_to_the = (Real)((((Mask)shifted + 1023) & 0x7ff) << 52);
  return two_to_the * taylor<0, 1, 13>(x - (shifted - kRounder) * kLog2);
}

struct Complex {
  Real real, imag;
};
NDMD_INLINE Complex operator+(Complex a, Complex b) { return {a.real + b.real, a.imag + b.imag}; }
NDMD_INLINE Complex operator-(Complex a, Complex b) { return {a.real - b.real, a.imag - b.imag}; }
NDMD_INLINE Complex operator*(Real a, Complex b) { return {a * b.real, a * b.imag}; }
NDMD_INLINE Complex operator*(Complex a, Complex b) {
  return {a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real};
}
NDMD_INLINE Complex conjugate(Complex a) { return {a.real, -a.imag}; }
NDMD_INLINE Real power(Complex a) { return a.real * a.real + a.imag * a.imag; }
NDMD_INLINE Complex inverse_pivot(Complex a) { return {1 / a.real, Real{}}; }

// exp(i phase), for a phase in [−π, π].
NDMD_INLINE Complex phasor(Real phase) {
  const Real x = phase / 4, minus_square = -x * x;
  const Complex quarter{taylor<0, 2, 16>(minus_square), x * taylor<1, 2, 17>(minus_square)}, half = quarter * quarter;
  return half * half;
}

// An entry of the amplitudes' system beside the same entry of the phases'. Solving both at once hides latency.
struct Both {
  Real amplitude, phase;
  Real sum() const { return amplitude + phase; }
};
NDMD_INLINE Both operator+(Both a, Both b) { return {a.amplitude + b.amplitude, a.phase + b.phase}; }
NDMD_INLINE Both operator-(Both a, Both b) { return {a.amplitude - b.amplitude, a.phase - b.phase}; }
NDMD_INLINE Both operator*(Both a, Both b) { return {a.amplitude * b.amplitude, a.phase * b.phase}; }
NDMD_INLINE Both conjugate(Both a) { return a; }
NDMD_INLINE Both inverse_pivot(Both a) { return {1 / a.amplitude, 1 / a.phase}; }

NDMD_INLINE double conjugate(double a) { return a; }
NDMD_INLINE double inverse_pivot(double a) { return 1 / a; }

// Where entry (i, j ≤ i) of a packed lower triangle lies.
constexpr Index packed(Index i, Index j) { return (i * (i + 1) >> 1) + j; }

// In place, A = L D Lᴴ: L below the diagonal and 1/D on it. Scaling the columns first would only scale D and L, with
// the same relative rounding, so this is as accurate as the column-normalised Cholesky factor and needs no roots.
template <class T>
void factor(T* matrix, Index size, T* column) {
  for (Index j = 0; j < size; ++j) {
    const T inverse = matrix[packed(j, j)] = inverse_pivot(matrix[packed(j, j)]);
    for (Index i = j + 1; i < size; ++i) {
      T* row = matrix + packed(i, 0);
      column[i] = conjugate(row[j]);
      const T multiplier = row[j] = row[j] * inverse;
      for (Index k = j + 1; k <= i; ++k) row[k] = row[k] - multiplier * column[k];
    }
  }
}

template <class T>
void solve(const T* factors, Index size, T* vector) {
  for (Index i = 1; i < size; ++i) {
    T rest = vector[i];
    for (Index j = 0; j < i; ++j) rest = rest - factors[packed(i, j)] * vector[j];
    vector[i] = rest;
  }
  for (Index i = 0; i < size; ++i) vector[i] = vector[i] * factors[packed(i, i)];
  for (Index i = size - 1; i > 0; --i) {
    const T known = vector[i];
    for (Index j = 0; j < i; ++j) vector[j] = vector[j] - conjugate(factors[packed(i, j)]) * known;
  }
}

// In place, the factors to A⁻¹, from the last column to the first by Takahashi's recurrence.
template <class T>
void invert(T* matrix, Index size, T* column) {
  for (Index j = size - 2; j >= 0; --j) {
    for (Index i = j + 1; i < size; ++i) column[i] = matrix[packed(i, j)];
    for (Index i = j + 1; i < size; ++i) {
      T entry{};
      for (Index k = j + 1; k <= i; ++k) entry = entry - matrix[packed(i, k)] * column[k];
      for (Index k = i + 1; k < size; ++k) entry = entry - matrix[packed(k, i)] * column[k];
      matrix[packed(i, j)] = entry;
      matrix[packed(j, j)] = matrix[packed(j, j)] - entry * column[i];
    }
  }
}

}  // namespace
}  // namespace ndmd
