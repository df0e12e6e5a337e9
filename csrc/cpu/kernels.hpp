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

// The instructions of kernels/instructions.py, which explains them. An Index that names an array is its first node.
constexpr float kLargestExponent = 40, kPhaseLeak = 0.5, kFastest = 5, kLongestStep = 0.4;
constexpr int kPhaseIterations = 2, kShortSum = 3;
enum class Operation : Index { kLinear, kBilinear, kExp, kLog, kCos, kReciprocal, kProduct, kMovie, kMovieAdjoint, kMisfit };

// Here a node is given by the place of its first float.
struct Sums {
  Index count, short_ends[kShortSum];  // the sums of one term come first, then those of two, and so on
  const std::uint32_t *out, *ends;     // (count)
  const std::uint64_t* factors;        // (terms): first + 2³² second
  const float* weights;                // (terms), or null if all are 1
};

struct Elementwise {
  Index count, out;
  const std::int32_t* in;
};

struct MatrixProduct {
  Index rows, columns, depth, out;
  Index left, left_row, left_step, right, right_step, right_column;
  const float* table;  // in place of `left`, unless null. For odd `columns` it is (packs of rows, depth, row in pack)
};

struct Movie {
  Index frames, channels, points, half, still, weights, visibilities, adjoints, kept, scratch;
  const Index *line_ends, *function_ends;  // (half), (4)
  const Index* counts;                     // (packs): the points in use
  const float* functions;                  // (pixels of a quadrant, functions)
  const float* phases;                     // (packs, points, x or y, half, cos or sin, frame in pack)
};

struct Misfit {
  Index groups, most_stations, model, weights, out, adjoints, scratch;
  const std::int32_t *row_ends, *stations;  // (groups)
  const std::int32_t* baselines;            // (N, 2): the later station first
  const float* observed;                    // (N) complex
};

struct Instruction {
  Operation operation;
  const void* arguments;
};

// Each group of chains has its own (nodes, chains in a group) values.
struct Program {
  const Instruction* instructions;
  Index count, nodes, parameters, adjoints, groups;
  const std::int32_t* parameter_nodes;
  float* values;
};

// The arguments of `advance` in kernels/reference/chains.py, which explains them.
struct Dynamics {
  float *velocity, *squares;  // (groups, parameters, chains in a group)
  const float* scale;         // the same
  float* step;                // (groups, chains in a group)
  const std::uint32_t* keys;  // the same
  float* sums;                // (groups, watches, chains in a group)
  const Index* watched;
  Index watches, steps;
  double friction, stiffness, pace;
};

// A block of the mode network. The gradients of its layers are added to (kBlockParts, 2, width + 1 for the bias, width).
constexpr Index kBlockParts = 4;
struct Residual {
  Index rows, width;            // the width is a multiple of 16
  const float* hidden;          // (rows, width)
  float *sums, *active;         // the same: the first layer before and after SiLU
  const float *first, *second;  // (width, width) weights, which are transposed for the forward pass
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
  Index (*grid_table_floats)(Index npix);
  Index (*gridded_work)(Index npix, Index frames, Index rows);
  void (*fill_stencils)(const double* u, const double* v, const Index* frame_offsets, Index frames, Index npix,
                        Stencil* stencils, float* table);
  void (*gridded_forward)(GridPlan, const float* frames, float* vis, int threads);
  void (*gridded_backward)(GridPlan, const float* grad_vis, float* grad_frames, int threads);
  void (*evaluate_chains)(Program, int threads);
  void (*advance_chains)(Program, Dynamics, int threads);
  void (*block_forward)(Residual, const float* first_bias, const float* second_bias, float* out, int threads);
  void (*block_backward)(Residual, const float* grad_out, float* grad_hidden, float* grad_layers, int threads);
  int group, pack;
};

extern const Kernels baseline, avx2, avx512;

}  // namespace ndmd
