// What each instruction-set level offers. Buffers are dense and row-major; complex numbers are (real, imaginary) pairs.
// Every result is the same, bit for bit, for any number of threads.
#pragma once

#include <cstdint>

namespace ndmd {

using Index = std::int64_t;

struct FourierPlan {
  const float* phases;         // (N, phase_row_length(npix)), from fill_phases
  const Index* frame_offsets;  // (T + 1)
  Index frames, npix;
};

// The square of cells of the Fourier grid that give one visibility.
constexpr int kStencilWidth = 8;
struct Stencil {
  float east[kStencilWidth], north[kStencilWidth];  // the weights of its columns and lines
  float factor[2], mirror;                          // V = factor × (real + i mirror imag)
  std::int32_t column, line;                        // its first cell
  Index row;
};

struct GridPlan {
  const Stencil* stencils;     // (N), sorted by line within each frame
  const float* table;          // (grid_table_floats(npix)); both are from fill_stencils
  const Index* frame_offsets;  // (T + 1), which need not start at 0
  Index frames, npix;
};

struct Model {
  const float* modes;     // (C, P)
  const float* dynamics;  // (T, C)
  Index components, points, frames;
};

// Points are cut into panels, and samples are sorted by panel, then by place = frame * panel width + point in panel.
struct SamplePlan {
  const std::int32_t* row;     // (N): where the caller keeps each sorted sample
  const std::int32_t* place;   // (N)
  const Index* panel_offsets;  // (panels + 1)
  bool dense;                  // panels of kDensePanel points, computed whole, or else of kSparsePanel
};
constexpr Index kDensePanel = 320, kSparsePanel = 64;

// The constants of kernels/reference/gains.py, which explains them.
struct GainSettings {
  double narrowest_prior, widest_prior, free_phase_variance, stop_below, unconverged_above, eigen_shift, eigen_tilt;
  Index eigen_iterations;
};

struct GainProblem {
  const void* model;  // (N) complex, of doubles if double_model and else of floats
  bool double_model;
  const double *observed, *sigma;               // (N) complex, (N)
  const double *amplitude_prior, *phase_prior;  // (S)
  const double* start;                          // (T, S) complex, or null
  const std::int32_t* baselines;                // (N, 2): the two stations
  const Index* frame_offsets;                   // (T + 1)
  Index frames, stations, iterations;
};

struct GainSolution {
  double *loss, *chi2, *log_gains, *dof, *amplitude_variance;  // (T), (T), (T, S) complex, (T), (T, S)
  std::int32_t* status;                                        // (T)
  void* gradient;                                              // like the model
};

// The arguments of normal_matrix in kernels/reference/dense.py, which explains them.
struct BeatSums {
  const double* table;  // (pairs of columns, beats) complex
  const Index* slots;   // (2, modes, modes)
  Index beats, modes;
};

struct WaveAtoms {
  const Index *mode, *columns;  // (count), (count, 2)
  const double* weights;        // (count, 2)
  Index count;
};

// The arguments of the kernels in kernels/reference/atoms.py, which explains them.
struct Spectra {
  const double *still, *peak, *centre, *width;  // (functions)
  const double *omega, *level;                  // (modes)
  Index modes, functions;
};

struct AtomMovie {
  const Index *mode, *pairs;  // (count), (count, 2)
  const double* weights;      // (count, 2)
  Index count;
  const double *omega, *times;  // (modes), (frames)
  Index frames, columns;
};

// The arguments of the kernels in kernels/reference/rows.py, which explains them.
struct ComplexRows {
  const void* values;  // (N) complex, of doubles or else of floats
  bool doubles;
};

struct RowGains {
  const double* logs;                      // (T, S) complex
  const Index *baselines, *frame_offsets;  // (N, 2), (T + 1)
  Index frames, stations;
};

struct Turns {
  double *turn, *target, *strength;  // (N) complex, (N) complex, (N)
};

// The argument of unexplained_power in kernels/reference/orbits.py, which explains it.
struct Curves {
  const float *time, *phase_rate, *present, *varying, *trends;  // (baselines, samples), times 1, 2, 1, 1 and kTrends
  Index baselines, samples;
};
constexpr int kTrends = 3;

// The arguments of frame_grams in kernels/reference/grams.py, which explains them.
struct TurnedRows {
  const float* responses;  // (N, images) complex, with rows `stride` complex numbers apart
  Index stride, images;
  const double* extra;                       // (N), or null
  const double *turn, *target;               // (N) complex
  const Index *frame_offsets, *bin_offsets;  // (T + 1), (bins + 1)
  Index bins;
};

struct StationTerms {
  const Index* baselines;  // (N, 2)
  const double* strength;  // (N)
  const double* widths;    // (2, stations)
  const double* slow;      // (T, stations, slow_columns)
  Index stations, slow_columns;
};

struct Grams {
  double *triangles, *projection, *energy, *volume;  // (bins, pairs of columns), (bins, columns), (bins), (bins)
};

// The fields of StillTables and the arguments of descend_stills in kernels/cpu/stills.py. sky/still.py explains them.
struct StillGrid {
  const float *axis, *cosines, *spectrum, *radius;  // (npix), (npix, terms), (terms, terms), (npix, npix)
  const float *phases, *is_short;                   // from fill_phases; (N)
  const float* offset_scale;                        // (S)
  Index npix, terms, rows;
};

struct StillPrior {
  double first_flux, flux_step, resolved_step, resolved_price, shape_step, shape_prior, tail;
  double offset_step, offset_tail, common_offset;
};

struct SpotTable {
  const float* rows;                // (N, 3): time, and phase per unit east and north; null if there is no spot
  const float *steps, *precisions;  // of each parameter
};

struct StillStarts {
  float *position, *gradient;  // (count, parameters)
  double* loss;                // (count)
  const float *width, *holes;  // (count), (count, npix, npix)
  const bool* round;           // (count)
  Index count, steps;
};

struct Kernels {
  Index (*phase_row_length)(Index npix);
  void (*fill_phases)(const double* u, const double* v, Index rows, Index npix, float* phases);
  void (*nudft_forward)(FourierPlan, const float* frames, float* vis, int threads);
  void (*nudft_backward)(FourierPlan, const float* grad_vis, float* grad_frames, int threads);
  void (*modal_forward)(FourierPlan, Model, float* vis, float* negativity, int threads);
  void (*modal_backward)(FourierPlan, Model, const float* grad_vis, const float* grad_negativity, float* grad_modes,
                         float* grad_dynamics, int threads);
  void (*samples_forward)(SamplePlan, Model, float* values, int threads);
  void (*samples_backward)(SamplePlan, Model, const float* grad_values, float* grad_modes, float* grad_dynamics,
                           int threads);
  void (*solve_gains)(GainSettings, GainProblem, GainSolution, int threads);
  void (*normal_matrix)(BeatSums, WaveAtoms, double* matrix, int threads);
  bool (*cholesky)(double* matrix, Index size, int threads);
  void (*inverse_diagonal)(const double* factor, Index size, double* diagonal, int threads);
  void (*frame_grams)(TurnedRows, StationTerms, Grams, int threads);
  void (*beat_sums)(const double* triangles, const double* times, Index frames, Index pairs, const double* beats,
                    Index count, double* table, int threads);
  void (*gram_products)(const double* triangles, Index frames, Index columns, const double* vectors, Index count,
                        double* products, int threads);
  void (*power_left)(TurnedRows, StationTerms, double* power, int threads);
  void (*weighted_sums)(const float* responses, Index images, const Index* row_offsets, Index bins,
                        const float* weights, Index count, float* sums, int threads);
  void (*azimuthal_mean)(const float* image, Index npix, const float* centres, Index count, double rings_per_pixel,
                         float* means, int threads);
  void (*descend_stills)(StillGrid, StillPrior, SpotTable, GainSettings, GainProblem, StillStarts, int threads);
  Index (*strongest_atoms)(Spectra, const double* curvature, const double* power, double faintest, Index most,
                           Index* places, double* variances);
  void (*atom_trajectories)(AtomMovie, const double* unknowns, Index count, double* trajectories, int threads);
  void (*atom_projection)(AtomMovie, const double* per_frame, Index count, double* unknowns, int threads);
  void (*substitute)(const double* upper, Index size, bool transposed, const double* vectors, Index count,
                     double* solutions, int threads);
  void (*bounded_step)(const double* gradient, const double* hessian, const double* bound, Index size, Index tries,
                       double* step);
  void (*with_gains)(ComplexRows values, RowGains, double* out, int threads);
  void (*turned_rows)(ComplexRows model, const double* observed, const double* errors, RowGains, const bool* bound,
                      Turns, int threads);
  double (*misfit)(ComplexRows measured, const double* observed, const double* sigma, Index rows, double floor);
  void (*unexplained_power)(Curves, const float* orbits, Index count, bool drifting, double ridge, float* scores,
                            int threads);
  Index (*grid_table_floats)(Index npix);
  Index (*gridded_work)(Index npix, Index frames, Index rows);
  void (*fill_stencils)(const double* u, const double* v, const Index* frame_offsets, Index frames, Index npix,
                        Stencil* stencils, float* table);
  void (*gridded_forward)(GridPlan, const float* frames, float* vis, int threads);
  void (*gridded_backward)(GridPlan, const float* grad_vis, float* grad_frames, int threads);
};

extern const Kernels baseline, avx2, avx512;

}  // namespace ndmd
