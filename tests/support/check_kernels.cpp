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
void check_dense(const Kernels& kernels, Index count) {
  const Index columns = 9, size = 2 * count, slots[2] = {};
  const Doubles x = normal<double>(columns), weights = normal<double>(size);
  Doubles table, response(size);
  for (Index i = 0; i < columns; ++i) {
    for (Index j = 0; j <= i; ++j) table.push_back(x[i] * x[j]), table.push_back(0);
  }
  std::vector<Index> mode(count), column(size);
  for (Index i = 0; i < size; ++i) {
    column[i] = generator() % columns;
    response[i] = (i % 2 ? -1 : 1) * weights[i] * x[column[i]];
  }
  const auto found = on_any_threads([&](int threads) {
    std::vector<Doubles> out{Doubles(size * size), Doubles(size)};
    kernels.normal_matrix({table.data(), slots, 1, 1}, {mode.data(), column.data(), weights.data(), count},
                          out[0].data(), threads);
    expect(kernels.cholesky(out[0].data(), size, threads), "a factor exists");
    kernels.inverse_diagonal(out[0].data(), size, out[1].data(), threads);
    return out;
  });
  // The matrix is I + r rᵀ, whose factor and inverse are known in closed form.
  Doubles factor(size * size), diagonal(size);
  double total = 1;
  for (Index i = 0; i < size; ++i) {
    const double before = total;
    total += response[i] * response[i];
    factor[i * size + i] = std::sqrt(total / before);
    for (Index j = i + 1; j < size; ++j) factor[i * size + j] = response[i] * response[j] / std::sqrt(before * total);
  }
  for (Index i = 0; i < size; ++i) diagonal[i] = 1 - response[i] * response[i] / total;
  expect_close(found[0], factor, "Cholesky factor");
  expect_close(found[1], diagonal, "diagonal of the inverse");

  // Its inverse takes r to r / total, and so does a Newton step that is within its bounds.
  Doubles responses, solved, matrix, step(size);
  for (Index k = 0; k < 19 * size; ++k) responses.push_back(response[k % size]), solved.push_back(responses[k] / total);
  const Doubles substituted = on_any_threads([&](int threads) {
    Doubles half(19 * size), whole(19 * size);
    kernels.substitute(factor.data(), size, true, responses.data(), 19, half.data(), threads);
    kernels.substitute(factor.data(), size, false, half.data(), 19, whole.data(), threads);
    return whole;
  });
  expect_close(substituted, solved, "substitution");
  for (Index k = 0; k < size * size; ++k)
    matrix.push_back((k % (size + 1) == 0) + response[k / size] * response[k % size]);
  kernels.bounded_step(response.data(), matrix.data(), Doubles(size, 1).data(), size, 3, step.data());
  for (double& each : step) each = -each;
  expect_close(step, Doubles(solved.begin(), solved.begin() + size), "a Newton step");
}

// Calibrated rows of one frame each: their Gram matrices, those times a vector, and their sum at one beat.
void check_grams(const Kernels& kernels, Index images, Index frames) {
  const Index each = 30, rows = each * frames, pairs = images * (images + 1) / 2;
  const Floats responses = normal(2 * rows * images);
  const Doubles turn = normal<double>(2 * rows), target = normal<double>(2 * rows);
  const Doubles vectors = normal<double>(frames * images), times = normal<double>(frames), beats = normal<double>(8);
  std::vector<Index> offsets, bins;
  for (Index t = 0; t <= frames; ++t) offsets.push_back(each * t), bins.push_back(t);
  const auto found = on_any_threads([&](int threads) {
    std::vector<Doubles> out{Doubles(frames * pairs), Doubles(frames * images), Doubles(16 * pairs)};
    Doubles projection(frames * images), energy(frames), volume(frames);
    kernels.frame_grams(
        {responses.data(), images, images, nullptr, turn.data(), target.data(), offsets.data(), bins.data(), frames},
        {}, {out[0].data(), projection.data(), energy.data(), volume.data()}, threads);
    kernels.gram_products(out[0].data(), frames, images, vectors.data(), 1, out[1].data(), threads);
    kernels.beat_sums(out[0].data(), times.data(), frames, pairs, beats.data(), 8, out[2].data(), threads);
    return out;
  });
  Doubles triangles(frames * pairs), products(frames * images), table(16 * pairs);
  for (Index row = 0; row < rows; ++row) {
    const float* x = responses.data() + 2 * row * images;
    const double weight = std::norm(Complex(turn[2 * row], turn[2 * row + 1]));
    for (Index i = 0, t = row / each; i < images; ++i) {
      for (Index j = 0; j < images; ++j) {
        const double entry = weight * (x[2 * i] * x[2 * j] + x[2 * i + 1] * x[2 * j + 1]);
        products[t * images + i] += entry * vectors[t * images + j];
        if (j > i) continue;
        triangles[t * pairs + i * (i + 1) / 2 + j] += entry;
        for (Index k = 0; k < 16; ++k) {
          const double phase = beats[k / 2] * (times[t] - 0.5);
          table[16 * (i * (i + 1) / 2 + j) + k] += entry * (k % 2 ? std::sin(phase) : std::cos(phase));
        }
      }
    }
  }
  expect_close(found[0], triangles, "Gram matrices");
  expect_close(found[1], products, "Gram matrices times vectors");
  expect_close(found[2], table, "beat sums");
}

// Frames of one baseline between two stations, whose gains leave 1 / (1 + p² + q²) of a change.
void check_rows(const Kernels& kernels, Index images, Index frames) {
  const Floats responses = normal(2 * frames * images), weights = normal(frames * images);
  const Doubles strength = normal<double>(frames), widths = normal<double>(4), turn = normal<double>(2 * frames);
  std::vector<Index> offsets{0}, baselines, bins{0, frames};
  Doubles sums(2 * frames), power(frames);
  for (Index t = 0; t < frames; ++t) {
    offsets.push_back(t + 1), baselines.insert(baselines.end(), {1, 0});
    for (Index k = t * images; k < (t + 1) * images; ++k) {
      const Complex turned = Complex(turn[2 * t], turn[2 * t + 1]) * Complex(responses[2 * k], responses[2 * k + 1]);
      for (int part = 0; part < 2; ++part) {
        const double absorbed = std::pow(strength[t] * std::hypot(widths[2 * part], widths[2 * part + 1]), 2);
        power[t] += std::pow((part ? turned.imag() : turned.real()) / (1 + absorbed), 2);
        sums[2 * t + part] += responses[2 * k + part] * weights[k];
      }
    }
  }
  const Floats found_sums = on_any_threads([&](int threads) {
    Floats out(2 * frames);
    kernels.weighted_sums(responses.data(), images, offsets.data(), frames, weights.data(), 1, out.data(), threads);
    return out;
  });
  const Doubles found_power = on_any_threads([&](int threads) {
    Doubles out(frames);
    kernels.power_left(
        {responses.data(), images, images, nullptr, turn.data(), turn.data(), offsets.data(), bins.data(), 1},
        {baselines.data(), strength.data(), widths.data(), nullptr, 2, 0}, out.data(), threads);
    return out;
  });
  expect_close(found_sums, sums, "weighted sums");
  expect_close(found_power, power, "power that gains leave");
}

// The strongest atoms of a flat spectrum that rises with the column, their trajectories, and the adjoint of those.
void check_atoms(const Kernels& kernels, Index columns, Index frames) {
  constexpr Index kModes = 3, kBatch = 5;
  const Doubles omega = normal<double>(kModes), times = normal<double>(frames), wide(columns, 1e9),
                ones(columns + 3, 1);
  Doubles peak(columns), variances(2 * columns);
  for (Index k = 0; k < columns; ++k) peak[k] = k + 1;
  std::vector<Index> places(2 * columns), mode, pairs;
  const Spectra spectra{peak.data(), peak.data(), ones.data(), wide.data(), omega.data(), ones.data(), kModes, columns};
  const Index count =
      kernels.strongest_atoms(spectra, ones.data(), ones.data(), 0.1, 2 * columns, places.data(), variances.data());
  expect(count == 2 * columns && places[0] == 0 && places[count - 1] >= 2 * columns - 1, "the strongest atoms");
  for (Index a = 0; a < count; ++a) {
    expect(a == 0 || 3 * variances[a] > columns - 2, "no weak atom");
    mode.push_back(places[a] / columns), pairs.insert(pairs.end(), {places[a] % columns, Index(generator() % columns)});
  }

  const Doubles weights = normal<double>(2 * count), unknowns = normal<double>(2 * kBatch * count);
  const Doubles given = normal<double>(kBatch * frames * columns);
  const AtomMovie movie{mode.data(), pairs.data(), weights.data(), count, omega.data(), times.data(), frames, columns};
  const auto found = on_any_threads([&](int threads) {
    std::vector<Doubles> out{given, unknowns};
    kernels.atom_trajectories(movie, unknowns.data(), kBatch, out[0].data(), threads);
    kernels.atom_projection(movie, given.data(), kBatch, out[1].data(), threads);
    return out;
  });
  Doubles trajectories(given.size()), projection(unknowns.size());
  for (Index frame = 0; frame < kBatch * frames; ++frame) {
    for (Index k = 0; k < 2 * count; ++k) {
      const Complex wave =
          std::polar(1.0, omega[mode[k / 2]] * (times[frame % frames] - 0.5) + k % 2 * kTwoPi / 4) * weights[k];
      const Index z = 2 * (frame / frames * count + k / 2), place = frame * columns + pairs[k];
      trajectories[place] += unknowns[z] * wave.real() - unknowns[z + 1] * wave.imag();
      projection[z] += given[place] * wave.real(), projection[z + 1] -= given[place] * wave.imag();
    }
  }
  expect_close(found[0], trajectories, "trajectories of atoms");
  expect_close(found[1], projection, "projection on atoms");
}

// Frames of one baseline, between the last station and the first, whose data are the model with its gains.
void check_gains_on_rows(const Kernels& kernels, Index stations, Index frames) {
  const Floats model = normal(2 * frames);
  const Doubles logs = normal<double>(2 * frames * stations), errors(frames, 2), nothing(2 * frames);
  std::vector<Index> offsets{0}, baselines;
  Doubles observed, target;
  double power = 0;
  for (Index t = 0; t < frames; ++t) {
    offsets.push_back(t + 1), baselines.insert(baselines.end(), {stations - 1, 0});
    const double *first = &logs[2 * (t + 1) * stations - 2], *second = &logs[2 * t * stations];
    const Complex seen =
        std::exp(Complex(first[0] + second[0], first[1] - second[1])) * Complex(model[2 * t], model[2 * t + 1]);
    observed.insert(observed.end(), {seen.real(), seen.imag()}), power += std::norm(seen);
    target.insert(target.end(), {std::abs(seen) / 2 * (1 + first[0] + second[0]), -std::abs(seen) / 2 * second[1]});
  }
  const bool bound[64] = {true};
  const RowGains gains{logs.data(), baselines.data(), offsets.data(), frames, stations};
  const auto found = on_any_threads([&](int threads) {
    std::vector<Doubles> out(4, nothing);
    kernels.with_gains({model.data(), false}, gains, out[0].data(), threads);
    kernels.turned_rows({model.data(), false}, observed.data(), errors.data(), gains, bound,
                        {out[1].data(), out[2].data(), out[3].data()}, threads);
    return out;
  });
  expect_close(found[0], observed, "rows with their gains");
  expect_close(found[2], target, "turned rows");
  expect_close(Doubles{kernels.misfit({observed.data(), true}, nothing.data(), errors.data(), frames, 1)}, {power / 5},
               "misfit");
}

// A curve that is the beat of one orbit, which every other lane holds.
void check_orbits(const Kernels& kernels, Index count) {
  constexpr Index kSamples = 30;
  const Floats time = normal(kSamples), rate = normal(2 * kSamples), present(kSamples, 1), trends(kTrends * kSamples);
  Floats orbits = normal(5 * count), varying;
  for (Index k = 10; k < 5 * count; ++k) orbits[k] = k / 5 % 2 ? orbits[k] : orbits[k % 5];
  double total = 1;
  for (Index i = 0; i < kSamples; ++i) {
    const Complex turn = std::polar(1.0, double(orbits[4]) * time[i]);
    const auto along = [&](int axis) { return orbits[axis] * rate[2 * i] + orbits[axis + 1] * rate[2 * i + 1]; };
    varying.push_back(9 * std::cos(along(0) * turn.real() + along(2) * turn.imag() + 1)),
        total += varying[i] * varying[i];
  }
  const Curves curves{time.data(), rate.data(), present.data(), varying.data(), trends.data(), 1, kSamples};
  const Floats scores = on_any_threads([&](int threads) {
    Floats out(count);
    kernels.unexplained_power(curves, orbits.data(), count, count % 2, 1e-12, out.data(), threads);
    return out;
  });
  for (Index k = 0; k < count; ++k)
    expect((scores[k] + std::log(total) < 1e-4) == (k % 2 == 0), "the true orbit leaves nothing");
}

// Averaging on circles keeps the sum of an image, about any centre.
void check_rings(const Kernels& kernels, Index npix) {
  const Floats image = normal(npix * npix), centres{0, 0, 0.4f * npix, 0.7f * npix, -3.0f * npix, 2.0f * npix};
  const Floats means = on_any_threads([&](int threads) {
    Floats out(3 * image.size());
    kernels.azimuthal_mean(image.data(), npix, centres.data(), 3, 1.5, out.data(), threads);
    return out;
  });
  Doubles found(3, npix), exact(3, npix);
  for (std::size_t p = 0; p < means.size(); ++p) {
    found[p / image.size()] += means[p], exact[p / image.size()] += image[p % image.size()];
  }
  expect_close(found, exact, "sums of azimuthal means");
}

// Calibrated images with a spot: a short step along the gradient changes the loss as it says, and a descent lowers it.
void check_stills(const Kernels& kernels) {
  constexpr Index kPixels = 13, kTerms = 5, kRows = 40, kCount = 3, kSpot = 25, kSize = 6 + kTerms * kTerms + kSpot;
  const Doubles u = normal<double>(kRows), v = normal<double>(kRows), observed = normal<double>(2 * kRows),
                sigma(kRows, 0.3);
  const Floats axis = normal(kPixels), cosines = normal(kPixels * kTerms), spectrum(kTerms * kTerms, 0.1f),
               is_short(kRows, 1);
  const Floats flat(kCount * kPixels * kPixels), width(kCount, 2), start = normal(kCount * kSize);
  Floats phases(kRows * kernels.phase_row_length(kPixels)), gradient(start.size());
  kernels.fill_phases(u.data(), v.data(), kRows, kPixels, phases.data());
  const Floats spot_rows = normal(3 * kRows), spot_steps(kSpot, 0.05f), spot_precisions(kSpot, 2);
  const bool round[kCount] = {false, true, false};
  const auto losses = [&](Floats position, Index steps, int threads, Floats slopes, Floats* kept = nullptr) {
    Doubles loss(kCount);
    kernels.descend_stills(
        {axis.data(), cosines.data(), spectrum.data(), flat.data(), phases.data(), is_short.data(), nullptr, kPixels,
         kTerms, kRows},
        {1, 0.1, 0.05, 2, 0.1, 0.3, 30, 0.3, 3, 0.07}, {spot_rows.data(), spot_steps.data(), spot_precisions.data()},
        {}, {nullptr, false, observed.data(), sigma.data()},
        {position.data(), slopes.data(), loss.data(), width.data(), flat.data(), round, kCount, steps}, threads);
    if (kept) *kept = slopes;
    return loss;
  };
  const Doubles first = losses(start, 0, 1, gradient, &gradient);
  const Doubles last = on_any_threads([&](int threads) { return losses(start, 200, threads, gradient); });
  Floats above = start, below = start;
  Doubles rise(kCount);
  for (Index k = 0; k < kCount * kSize; ++k) {
    above[k] += 1e-3f * gradient[k], below[k] -= 1e-3f * gradient[k];
    rise[k / kSize] += 2e-3 * gradient[k] * gradient[k];
  }
  const Doubles higher = losses(above, 0, 1, gradient), lower = losses(below, 0, 1, gradient);
  for (Index b = 0; b < kCount; ++b) {
    expect(std::abs(higher[b] - lower[b] - rise[b]) < 0.02 * rise[b], "gradient of a still image's loss");
    expect(last[b] < first[b] - 1, "a still image descends");
  }
}

// Many short jobs from several callers, so that helpers arrive before, during and after each.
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
    for (Index count : {1, 13, 240}) check_dense(kernels, count);
    check_grams(kernels, 3, 2);
    check_grams(kernels, 29, 140);
    check_rows(kernels, 19, 300), check_rings(kernels, 23);
    check_atoms(kernels, 2, 1), check_atoms(kernels, 141, 300);
    check_gains_on_rows(kernels, 2, 1), check_gains_on_rows(kernels, 11, 30000);
    check_orbits(kernels, 2), check_orbits(kernels, 901);
    check_stills(kernels);
    check_gains(kernels, 3, 7);
    check_gains(kernels, 11, 51);
    std::printf("checked %s\n", name);
  });
  return failures != 0;
}
