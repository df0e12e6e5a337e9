// The gain solver of kernels/reference/gains.py, step for step, with one frame in each lane of a vector.
#pragma once

#include "lanes.hpp"
#include "thread_pool.hpp"

namespace ndmd {
namespace {

enum GainStatus : std::int32_t { kConverged, kUnconverged, kFailed };

// Solves kProblems frames at a time. Pairs of stations (i, j < i) are kept in packed lower triangles.
class GainSolver {
 public:
  // The vectors that the members at the end of this class take.
  static Index scratch_floats(Index stations) { return kLanes * (7 * packed(stations, 0) + 21 * stations); }

  GainSolver(const GainSettings& settings, const GainProblem& problem, float* scratch)
      : settings_(settings), problem_(problem), size_(problem.stations), next_(reinterpret_cast<Real*>(scratch)) {
    for (Index i = 0; i < size_; ++i) {
      const bool free = problem.phase_prior[i] > __DBL_MAX__;
      pull_[i] = {precision_of(problem.amplitude_prior[i]), free ? Real{} : precision_of(problem.phase_prior[i])};
      precision_[i] = {pull_[i].amplitude, free ? everywhere(1 / settings.free_phase_variance) : pull_[i].phase};
    }
  }

  // Number is the type of the model's components.
  template <class Number>
  void solve_frames(Index first, const GainSolution& solution) {
    first_ = first;
    frames_ = smaller(kProblems, problem_.frames - first);
    sum_pairs(static_cast<const Number*>(problem_.model));
    problem_.start ? warm_start() : cold_start();
    descend();
    marginalise(solution);
    finish_rows(static_cast<const Number*>(problem_.model), static_cast<Number*>(solution.gradient), solution);
  }

 private:
  // The data part of Q is Σ weight |g_i conj(g_j) − ratio|² + const.
  struct Pair {
    Real weight, strength;  // strength = weight |ratio|
    Complex ratio;
  };
  // A row's gradient is 2 (own model − cross observed) / σ².
  struct RowFactors {
    Complex gains, cross;
  };
  struct Station {
    Both logs;
    Real amplitude;
    Complex gain;
  };

  template <class T>
  T* take(Index count) {
    T* taken = reinterpret_cast<T*>(next_);
    next_ += count * sizeof(T) / sizeof(Real);
    return taken;
  }

  Real precision_of(double prior) const {
    if (prior < settings_.narrowest_prior) prior = settings_.narrowest_prior;
    if (prior > settings_.widest_prior) prior = settings_.widest_prior;
    return everywhere(1 / (prior * prior));
  }

  // Calls use(row, i, j, sign) for a lane's rows, with i > j. A sign of −1 conjugates a row that names j first.
  template <class Use>
  NDMD_INLINE void each_row(int lane, Use use) const {
    for (Index row = problem_.frame_offsets[first_ + lane]; row < problem_.frame_offsets[first_ + lane + 1]; ++row) {
      const Index one = problem_.baselines[2 * row], other = problem_.baselines[2 * row + 1];
      use(row, larger(one, other), smaller(one, other), 2.0 * (one > other) - 1);
    }
  }

  template <class Number>
  void sum_pairs(const Number* model) {
    clear(pairs_, packed(size_, 0));
    clear(present_, size_);
    for (int lane = 0; lane < frames_; ++lane) {
      each_row(lane, [&](Index row, Index i, Index j, double sign) {
        const double weight = 1 / (problem_.sigma[row] * problem_.sigma[row]);
        const double real = model[2 * row], imag = model[2 * row + 1], *observed = problem_.observed + 2 * row;
        Pair& pair = pairs_[packed(i, j)];
        pair.weight[lane] += weight * (real * real + imag * imag);
        pair.ratio.real[lane] += weight * (real * observed[0] + imag * observed[1]);
        pair.ratio.imag[lane] += weight * sign * (real * observed[1] - imag * observed[0]);
        present_[i][lane] = present_[j][lane] = -1;
      });
    }
    for (Pair* pair = pairs_; pair < pairs_ + packed(size_, 0); ++pair) {
      pair->strength = root(power(pair->ratio));
      pair->ratio = (pair->weight > 0 ? 1 / pair->weight : Real{}) * pair->ratio;
    }
  }

  static Station station_at(Both logs) {
    const Real phase = wrapped(logs.phase), amplitude = exponential(logs.amplitude);
    return {{logs.amplitude, phase}, amplitude, amplitude * phasor(phase)};
  }

  Real prior_misfit(const Station* stations) const {
    Real total{};
    for (Index i = 0; i < size_; ++i) total += (pull_[i] * stations[i].logs * stations[i].logs).sum();
    return total;
  }

  Real misfit(const Station* stations) const {
    Real total = prior_misfit(stations);
    for (Index i = 1; i < size_; ++i) {
      for (Index j = 0; j < i; ++j) {
        const Pair& pair = pairs_[packed(i, j)];
        total += pair.weight * power(stations[i].gain * conjugate(stations[j].gain) - pair.ratio);
      }
    }
    return total;
  }

  void accept_trial(Mask accepted) {
    Real *to = reinterpret_cast<Real*>(stations_), *from = reinterpret_cast<Real*>(trial_);
    for (Index k = 0; k < size_ * Index(sizeof(Station) / sizeof(Real)); ++k) to[k] = accepted ? from[k] : to[k];
  }

  void warm_start() {
    for (Index i = 0; i < size_; ++i) {
      Both logs{};
      for (int lane = 0; lane < frames_; ++lane) {
        const double* start = problem_.start + 2 * ((first_ + lane) * size_ + i);
        if (present_[i][lane]) logs.amplitude[lane] = start[0], logs.phase[lane] = start[1];
      }
      stations_[i] = station_at(logs);
    }
  }

  void cold_start() {
    // These arrays have no other use yet.
    Complex *laplacian = reinterpret_cast<Complex*>(hessian_), *vector = reinterpret_cast<Complex*>(step_);
    clear(degree_, size_);
    for (Index i = 1; i < size_; ++i) {
      for (Index j = 0; j < i; ++j) {
        const Pair& pair = pairs_[packed(i, j)];
        laplacian[packed(i, j)] = -pair.weight * pair.ratio;
        degree_[i] += pair.strength, degree_[j] += pair.strength;
      }
    }
    for (Index i = 0; i < size_; ++i) {
      laplacian[packed(i, i)] = {degree_[i] > 0 ? (1 + settings_.eigen_shift) * degree_[i] : everywhere(1), Real{}};
    }
    factor(laplacian, size_, vector);
    for (Index i = 0; i < size_; ++i) vector[i] = {everywhere(1), everywhere(settings_.eigen_tilt * i)};
    for (Index iteration = 0; iteration < settings_.eigen_iterations; ++iteration) {
      for (Index i = 0; i < size_; ++i) vector[i] = degree_[i] * vector[i];
      solve(laplacian, size_, vector);
    }
    const Station unit = station_at(Both{});
    for (Index i = 0; i < size_; ++i) {
      Both logs{};
      for (int lane = 0; lane < frames_; ++lane) {
        if (degree_[i][lane] > 0) logs.phase[lane] = atan2(vector[i].imag[lane], vector[i].real[lane]);
      }
      stations_[i] = unit, trial_[i] = station_at(logs);
    }
    accept_trial(misfit(trial_) < misfit(stations_));
  }

  // Factors the Hessians and finds the step; returns the fall in Q that it promises. Cautious curvatures keep the step
  // short where the model is far too faint or too bright.
  template <bool Cautious>
  Real newton_step() {
    for (Index i = 0; i < size_; ++i) {
      const Station station = stations_[i];
      Both diagonal = precision_[i], downhill = Both{} - pull_[i] * station.logs;
      for (Index j = 0; j < i; ++j) {
        const Pair& pair = pairs_[packed(i, j)];
        const Complex gains = station.gain * conjugate(stations_[j].gain);
        const Complex pull = pair.weight * (conjugate(gains) * (pair.ratio - gains));
        const Real amplitude = station.amplitude * stations_[j].amplitude, weight = pair.weight * amplitude * amplitude;
        const Both curvature =
            Cautious ? Both{weight + magnitude(pull.real), pair.strength * amplitude} : Both{weight, weight};
        hessian_[packed(i, j)] = {curvature.amplitude, -curvature.phase};
        hessian_[packed(j, j)] = hessian_[packed(j, j)] + curvature;
        downhill_[j] = downhill_[j] + Both{pull.real, -pull.imag};
        diagonal = diagonal + curvature, downhill = downhill + Both{pull.real, pull.imag};
      }
      hessian_[packed(i, i)] = diagonal, downhill_[i] = downhill;
    }
    factor(hessian_, size_, step_);
    for (Index i = 0; i < size_; ++i) step_[i] = downhill_[i];
    solve(hessian_, size_, step_);
    Real promised{};
    for (Index i = 0; i < size_; ++i) promised += (step_[i] * downhill_[i]).sum();
    return promised;
  }

  void descend() {
    if (problem_.iterations == 0) return;
    Real current = misfit(stations_), length = everywhere(1);
    for (Index iteration = 0; iteration < problem_.iterations; ++iteration) {
      const Mask active = newton_step<true>() > settings_.stop_below;
      if (!any(active)) break;
      for (Index i = 0; i < size_; ++i) trial_[i] = station_at(stations_[i].logs + Both{length, length} * step_[i]);
      const Real reached = misfit(trial_);
      const Mask accepted = active & (reached <= current);
      accept_trial(accepted);
      current = accepted ? reached : current;
      length = accepted ? (length < 0.5 ? 2 * length : everywhere(1)) : length / 4;
    }
  }

  // log|H| + log|Σ_g|, or NaN if a pivot is not positive. Logarithms are dear, so pivots are multiplied first.
  double log_determinants(int lane) const {
    double total = 0, product = 1;
    for (Index i = 0; i < size_; ++i) {
      const Both shrinkage = hessian_[packed(i, i)] * precision_[i];
      if (!(shrinkage.amplitude[lane] > 0 && shrinkage.phase[lane] > 0)) return NAN;
      product *= shrinkage.amplitude[lane] * shrinkage.phase[lane];
      if (product < 1e-100) total -= log(product), product = 1;
    }
    return total - log(product);
  }

  // The derivative of log|H| by each pair's weight, from the covariances in hessian_ to own_.
  void find_leverage() {
    for (Index i = 0; i < size_; ++i) {
      const Real variance = degree_[i] = hessian_[packed(i, i)].sum();
      for (Index j = 0, pair = packed(i, 0); j < i; ++j, ++pair) {
        own_[pair] = variance + degree_[j] + 2 * (hessian_[pair].amplitude - hessian_[pair].phase);
      }
    }
  }

  // Solved gains move to cancel a change in the model's amplitudes, and take back that much of log|H|.
  void find_shift() {
    clear(shift_, size_);
    if (problem_.iterations == 0) return;
    for (Index i = 0; i < size_; ++i) {
      Real degree{};
      for (Index j = 0; j < i; ++j) {
        const Real amplitude = stations_[i].amplitude * stations_[j].amplitude;
        const Real share = pairs_[packed(i, j)].weight * amplitude * amplitude * own_[packed(i, j)];
        degree += share, degree_[j] += share;
      }
      degree_[i] = degree;
    }
    for (Index i = 0; i < size_; ++i) {
      const Both* covariance = hessian_ + packed(i, 0);
      const Real degree = degree_[i];
      Real shift = covariance[i].amplitude * degree;
      for (Index j = 0; j < i; ++j) {
        shift += covariance[j].amplitude * degree_[j], shift_[j] += covariance[j].amplitude * degree;
      }
      shift_[i] = shift;
    }
  }

  // Writes all but the rows' share of the solution, and leaves each pair's factors for finish_rows.
  void marginalise(const GainSolution& solution) {
    const Real promised = newton_step<false>(), loss = prior_misfit(stations_) - promised;
    for (int lane = 0; lane < frames_; ++lane) {
      solution.loss[first_ + lane] = loss[lane] + log_determinants(lane);
      solution.status[first_ + lane] = promised[lane] > settings_.unconverged_above ? kUnconverged : kConverged;
    }
    invert(hessian_, size_, downhill_);
    find_leverage();
    find_shift();
    Real dof{};
    for (Index i = 0; i < size_; ++i) {
      const Both variance = hessian_[packed(i, i)];
      dof += 2 - (precision_[i] * variance).sum();
      for (int lane = 0; lane < frames_; ++lane) {
        const Index at = (first_ + lane) * size_ + i;
        solution.log_gains[2 * at] = stations_[i].logs.amplitude[lane];
        solution.log_gains[2 * at + 1] = stations_[i].logs.phase[lane];
        solution.amplitude_variance[at] = variance.amplitude[lane];
      }
      for (Index j = 0; j < i; ++j) {
        const Complex gains = stations_[i].gain * conjugate(stations_[j].gain);
        const Complex stretch{1 + step_[i].amplitude + step_[j].amplitude, step_[i].phase - step_[j].phase};
        own_[packed(i, j)] = power(gains) * (own_[packed(i, j)] - shift_[i] - shift_[j] + power(stretch));
        factors_[packed(i, j)] = {gains, conjugate(gains * stretch)};
      }
    }
    for (int lane = 0; lane < frames_; ++lane) solution.dof[first_ + lane] = dof[lane];
  }

  template <class Number>
  void finish_rows(const Number* model, Number* gradient, const GainSolution& solution) const {
    for (int lane = 0; lane < frames_; ++lane) {
      double chi2 = 0;
      each_row(lane, [&](Index row, Index i, Index j, double sign) {
        const double weight = 1 / (problem_.sigma[row] * problem_.sigma[row]), own = own_[packed(i, j)][lane];
        const double real = model[2 * row], imag = model[2 * row + 1];
        const double seen_real = problem_.observed[2 * row], seen_imag = problem_.observed[2 * row + 1];
        const RowFactors& factors = factors_[packed(i, j)];
        const double gain_real = factors.gains.real[lane], gain_imag = sign * factors.gains.imag[lane];
        const double cross_real = factors.cross.real[lane], cross_imag = sign * factors.cross.imag[lane];
        const double miss_real = seen_real - (gain_real * real - gain_imag * imag);
        const double miss_imag = seen_imag - (gain_real * imag + gain_imag * real);
        chi2 += weight * (miss_real * miss_real + miss_imag * miss_imag);
        gradient[2 * row] = 2 * weight * (own * real - (cross_real * seen_real - cross_imag * seen_imag));
        gradient[2 * row + 1] = 2 * weight * (own * imag - (cross_real * seen_imag + cross_imag * seen_real));
      });
      solution.chi2[first_ + lane] = chi2;
      if (!__builtin_isfinite(solution.loss[first_ + lane] += chi2)) solution.status[first_ + lane] = kFailed;
    }
  }

  const GainSettings settings_;
  const GainProblem problem_;
  const Index size_;
  Index first_ = 0, frames_ = 0;

  Real* next_;
  Pair* const pairs_ = take<Pair>(packed(size_, 0));
  RowFactors* const factors_ = reinterpret_cast<RowFactors*>(pairs_);  // the pairs are spent by then
  Both* const hessian_ = take<Both>(packed(size_, 0));
  Real* const own_ = take<Real>(packed(size_, 0));
  Station *const stations_ = take<Station>(size_), *const trial_ = take<Station>(size_);
  Both *const precision_ = take<Both>(size_), *const pull_ = take<Both>(size_);
  Both *const downhill_ = take<Both>(size_), *const step_ = take<Both>(size_);
  Real *const degree_ = take<Real>(size_), *const shift_ = take<Real>(size_);
  Mask* const present_ = take<Mask>(size_);
};

inline void solve_gains(GainSettings settings, GainProblem problem, GainSolution solution, int threads) {
  // A pair of stations costs about as much as 1,400 of the float32 multiply-adds that a pool counts.
  const Index work = 1400 * problem.frames * packed(problem.stations, 0);
  const ThreadPool pool(work, threads, 0, GainSolver::scratch_floats(problem.stations));
  pool.each(ceil_div(problem.frames, kProblems), [&](Index group, float* scratch) {
    GainSolver solver(settings, problem, scratch);
    const Index first = group * kProblems;
    problem.double_model ? solver.solve_frames<double>(first, solution) : solver.solve_frames<float>(first, solution);
  });
}

}  // namespace
}  // namespace ndmd
