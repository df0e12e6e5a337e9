// Checks the C++ kernels against sums in float64, with no Python, so that it can run under an emulator or a sanitizer.
#include <atomic>
#include <cmath>
#include <complex>
#include <cstdio>
#include <functional>
#include <random>
#include <thread>
#include <vector>

#include "levels.hpp"
#include "runtime.hpp"

using namespace ndmd;
using Complex = std::complex<double>;
using Floats = std::vector<float>;
using Doubles = std::vector<double>;

namespace {

constexpr double kTolerance = 1e-5, kTwoPi = 6.283185307179586;
std::mt19937 generator;
std::atomic<int> failures{0};

void expect(bool holds, const char* what) {
  if (!holds) ++failures, std::printf("FAILED: %s\n", what);
}

template <class T = float>
std::vector<T> normal(Index count) {
  std::vector<T> values(count);
  for (T& value : values) value = std::normal_distribution<T>()(generator);
  return values;
}

template <class T>
void expect_close(const std::vector<T>& found, const Doubles& exact, const char* what) {
  double error = 0, size = 0;
  for (std::size_t i = 0; i < exact.size(); ++i) error += std::pow(found[i] - exact[i], 2), size += exact[i] * exact[i];
  const double relative = std::sqrt(error / size);
  if (!(relative < kTolerance))
    ++failures, std::printf("FAILED: %s, %zu numbers off by %.1e\n", what, exact.size(), relative);
}

// run(threads) gives the same bits on one thread, and from two callers at once that each ask for three.
template <class Run>
auto on_any_threads(Run run) {
  const auto alone = run(1);
  const auto again = [&] { expect(run(3) == alone, "the same bits on three threads"); };
  std::thread other(again);
  again();
  other.join();
  return alone;
}

struct ExactModel {
  ExactModel(Index components, Index points, Index frames)
      : modes(normal(components * points)),
        dynamics(normal(frames * components)),
        model{modes.data(), dynamics.data(), components, points, frames},
        movie(frames * points) {
    each([&](Index pixel, Index mode, Index weight) { movie[pixel] += double(modes[mode]) * dynamics[weight]; });
  }

  void expect_gradients(const Doubles& grad_movie, const Floats& found_modes, const Floats& found_dynamics) const {
    Doubles grad_modes(modes.size()), grad_dynamics(dynamics.size());
    each([&](Index pixel, Index mode, Index weight) {
      grad_modes[mode] += grad_movie[pixel] * dynamics[weight];
      grad_dynamics[weight] += grad_movie[pixel] * modes[mode];
    });
    expect_close(found_modes, grad_modes, "gradient of the modes");
    expect_close(found_dynamics, grad_dynamics, "gradient of the dynamics");
  }

  template <class Use>
  void each(Use use) const {
    for (Index t = 0; t < model.frames; ++t) {
      for (Index c = 0; c < model.components; ++c) {
        for (Index p = 0; p < model.points; ++p)
          use(t * model.points + p, c * model.points + p, t * model.components + c);
      }
    }
  }

  const Floats modes, dynamics;
  const Model model;
  Doubles movie;
};

void check_fourier(const Kernels& kernels, Index npix, Index frames, Index most_rows, Index components) {
  std::vector<Index> offsets{0};
  for (Index t = 0; t < frames; ++t) offsets.push_back(offsets.back() + (t % 3 == 1 ? 0 : most_rows - t % 4));
  const Index rows = offsets.back(), pixels = npix * npix;
  const Doubles u = normal<double>(rows), v = normal<double>(rows);
  const Floats grad = normal(2 * rows);
  Floats phases(rows * kernels.phase_row_length(npix));
  kernels.fill_phases(u.data(), v.data(), rows, npix, phases.data());
  const FourierPlan plan{phases.data(), offsets.data(), frames, npix};
  std::vector<Stencil> stencils(rows);
  Floats table(kernels.grid_table_floats(npix));
  kernels.fill_stencils(u.data(), v.data(), offsets.data(), frames, npix, stencils.data(), table.data());
  const GridPlan grid_plan{stencils.data(), table.data(), offsets.data(), frames, npix};
  const ExactModel exact(components, pixels, frames);
  const Floats movie(exact.movie.begin(), exact.movie.end());

  const float grad_negativity = 0.5;
  const auto found = on_any_threads([&](int threads) {
    std::vector<Floats> out{grad, movie, grad, Floats(1), exact.modes, exact.dynamics, grad, movie};
    kernels.nudft_forward(plan, movie.data(), out[0].data(), threads);
    kernels.nudft_backward(plan, grad.data(), out[1].data(), threads);
    kernels.modal_forward(plan, exact.model, out[2].data(), out[3].data(), threads);
    kernels.modal_backward(plan, exact.model, grad.data(), &grad_negativity, out[4].data(), out[5].data(), threads);
    kernels.gridded_forward(grid_plan, movie.data(), out[6].data(), threads);
    kernels.gridded_backward(grid_plan, grad.data(), out[7].data(), threads);
    return out;
  });

  Doubles vis(2 * rows), grad_movie(movie.size()), negativity(1);
  std::vector<Complex> east(npix);
  for (Index t = 0; t < frames; ++t) {
    for (Index row = offsets[t]; row < offsets[t + 1]; ++row) {
      for (Index x = 0; x < npix; ++x) east[x] = std::polar(1.0, kTwoPi * u[row] * (0.5 * (npix - 1) - x));
      for (Index y = 0, pixel = t * pixels; y < npix; ++y) {
        const Complex north = std::polar(1.0, kTwoPi * v[row] * (0.5 * (npix - 1) - y));
        for (Index x = 0; x < npix; ++x, ++pixel) {
          const Complex phase = north * east[x];
          vis[2 * row] += exact.movie[pixel] * phase.real(), vis[2 * row + 1] += exact.movie[pixel] * phase.imag();
          grad_movie[pixel] += grad[2 * row] * phase.real() + grad[2 * row + 1] * phase.imag();
        }
      }
    }
  }
  expect_close(found[0], vis, "nudft");
  expect_close(found[1], grad_movie, "its adjoint");
  expect_close(found[6], vis, "gridded nudft");
  expect_close(found[7], grad_movie, "its gridded adjoint");
  for (std::size_t pixel = 0; pixel < movie.size(); ++pixel) {
    const double negative = std::fmin(exact.movie[pixel], 0);
    negativity[0] += negative * negative, grad_movie[pixel] += 2 * grad_negativity * negative;
  }
  expect_close(found[2], vis, "modal visibilities");
  expect_close(found[3], negativity, "negativity");
  exact.expect_gradients(grad_movie, found[4], found[5]);
}

void check_samples(const Kernels& kernels, Index points, Index frames, Index components, bool dense) {
  const Index width = dense ? kDensePanel : kSparsePanel;
  std::vector<std::int32_t> place, row;
  std::vector<Index> offsets{0}, pixel;
  for (Index first = 0; first < points; first += width, offsets.push_back(place.size())) {
    for (Index t = 0; t < frames; ++t) {
      for (Index p = first; p < points && p < first + width; ++p) {
        for (int repeat = generator() % 3; repeat > 0; --repeat) {
          row.push_back(place.size()), place.push_back(t * width + p - first), pixel.push_back(t * points + p);
        }
      }
    }
  }
  const SamplePlan plan{row.data(), place.data(), offsets.data(), dense};
  const ExactModel exact(components, points, frames);
  const Floats grad = normal(row.size());
  const auto found = on_any_threads([&](int threads) {
    std::vector<Floats> out{grad, exact.modes, exact.dynamics};
    kernels.samples_forward(plan, exact.model, out[0].data(), threads);
    kernels.samples_backward(plan, exact.model, grad.data(), out[1].data(), out[2].data(), threads);
    return out;
  });
  Doubles values(row.size()), grad_movie(exact.movie.size());
  for (std::size_t i = 0; i < row.size(); ++i) values[i] = exact.movie[pixel[i]], grad_movie[pixel[i]] += grad[i];
  expect_close(found[0], values, "samples");
  exact.expect_gradients(grad_movie, found[1], found[2]);
}

void check_gains(const Kernels& kernels, Index stations, Index frames) {
  const auto draw = [](double real, double imag) { return Complex(real * normal(1)[0], imag * normal(1)[0]); };
  const double noise = 0.05;
  std::vector<Complex> model, observed, truth;
  std::vector<std::int32_t> baselines;
  std::vector<Index> offsets{0};
  for (Index t = 0; t < frames; ++t, offsets.push_back(model.size())) {
    for (Index i = 0; i < stations; ++i) truth.push_back(draw(0.1, 3));
    for (Index i = 0; i < stations; ++i) {
      for (Index j = 0; j < i; ++j) {
        const Index one = (i + j) % 2 ? i : j, other = i + j - one;
        model.push_back(draw(1, 1)), baselines.push_back(one), baselines.push_back(other);
        const Complex gains = std::exp(truth[t * stations + one] + std::conj(truth[t * stations + other]));
        observed.push_back(gains * model.back() + draw(noise, noise));
      }
    }
  }
  const Index rows = model.size();
  const Doubles sigma(rows, noise), amplitude_prior(stations, 0.1), phase_prior(stations, INFINITY);
  enum { kLoss, kChi2, kLogGains, kDof, kVariance, kGradient };
  const auto solve = [&](const double* start, Index iterations, int threads) {
    std::vector<Doubles> out;
    for (Index size : {frames, frames, 2 * frames * stations, frames, frames * stations, 2 * rows})
      out.emplace_back(size);
    std::vector<std::int32_t> status(frames);
    kernels.solve_gains(
        {1e-9, 1e3, kTwoPi, 1e-6, 1e-2, 1e-9, 1e-3, 3},
        {model.data(), true, reinterpret_cast<const double*>(observed.data()), sigma.data(), amplitude_prior.data(),
         phase_prior.data(), start, baselines.data(), offsets.data(), frames, stations, iterations},
        {out[kLoss].data(), out[kChi2].data(), out[kLogGains].data(), out[kDof].data(), out[kVariance].data(),
         status.data(), out[kGradient].data()},
        threads);
    expect(status == std::vector<std::int32_t>(frames), "every frame converges");
    return out;
  };
  const auto found = on_any_threads([&](int threads) { return solve(nullptr, 40, threads); });

  Doubles chi2(frames);
  double total = 0, freedom = 2 * rows;
  for (Index t = 0; t < frames; total += chi2[t], freedom -= found[kDof][t++]) {
    const Complex* logs = reinterpret_cast<const Complex*>(found[kLogGains].data()) + t * stations;
    for (Index row = offsets[t]; row < offsets[t + 1]; ++row) {
      const Complex gains = std::exp(logs[baselines[2 * row]] + std::conj(logs[baselines[2 * row + 1]]));
      chi2[t] += std::norm((observed[row] - gains * model[row]) / noise);
    }
  }
  expect_close(found[kChi2], chi2, "chi2 at the gains");
  expect(std::fabs(total / freedom - 1) < 4 * std::sqrt(2 / freedom), "the gains fit to the noise");

  // The gradient about fixed gains, against a central difference in each frame's first row.
  const auto nudged = [&](double step) {
    for (Index t = 0; t < frames; ++t) model[offsets[t]] += step;
    return solve(found[kLogGains].data(), 0, 1);
  };
  const auto centre = nudged(0), above = nudged(1e-5), below = nudged(-2e-5);
  Doubles gradient(frames), difference(frames);
  for (Index t = 0; t < frames; ++t) {
    gradient[t] = centre[kGradient][2 * offsets[t]], difference[t] = (above[kLoss][t] - below[kLoss][t]) / 2e-5;
  }
  expect_close(gradient, difference, "gradient of the gains' loss");
}

// Still atoms on one frame whose Gram matrix is XᵀX: the normal matrix, its factor, and the diagonal of its inverse.
void check_tasks() {
  const auto caller = [] {
    for (int job = 0; job < 1000; ++job) {
      std::vector<int> runs(job % 40), by_seat(4);
      const std::function<void(Index, int)> count = [&](Index index, int seat) {
        ++runs[index], ++by_seat.at(seat);
        if (index == 3 && job % 8 == 0) std::this_thread::yield();
      };
      const Task task = [](const void* call, Index index, int seat) {
        (*static_cast<decltype(&count)>(call))(index, seat);
      };
      run_tasks(runs.size(), 4, task, &count);
      expect(runs == std::vector<int>(runs.size(), 1), "each task runs once");
    }
  };
  std::thread second(caller), third(caller);
  caller();
  second.join(), third.join();

  // Two tasks that wait for each other can end only on two threads.
  static std::atomic<int> arrived{0};
  const Task meet = [](const void*, Index, int) {
    for (++arrived; arrived < 2;) std::this_thread::yield();
  };
  run_tasks(2, 2, meet, nullptr);
}

}  // namespace

int main() {
  check_tasks();
  each_level([](const char* name, const Kernels& kernels) {
    for (Index npix : {1, 3, 8, 17}) check_fourier(kernels, npix, 5, 9, 3);
    check_fourier(kernels, 37, 70, 60, 9);  // large enough for threads
    check_fourier(kernels, 64, 1, 1100, 8);
    for (Index npix : {70, 101, 250}) check_fourier(kernels, npix, 1, 40, 1);  // every last pass of the FFT
    for (bool dense : {true, false}) check_samples(kernels, 1003, 55, 21, dense);
    check_gains(kernels, 3, 7);
    check_gains(kernels, 11, 51);
    std::printf("checked %s\n", name);
  });
  return failures != 0;
}
