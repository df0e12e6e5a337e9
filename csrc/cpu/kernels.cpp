// Compiled once for each instruction set. All else has internal linkage, and no template of the standard library is
// called, so the linker can never pick one level's copy of a function for another level's use.
#include "atoms.hpp"
#include "cholesky.hpp"
#include "gains.hpp"
#include "grams.hpp"
#include "gridding.hpp"
#include "modal.hpp"
#include "normal.hpp"
#include "orbits.hpp"
#include "rings.hpp"
#include "rows.hpp"
#include "samples.hpp"
#include "stills.hpp"
#include "substitution.hpp"

namespace ndmd {

const Kernels NDMD_LEVEL = {
    phase_row_length, fill_phases, nudft_forward, nudft_backward, modal_forward, modal_backward, samples_forward,
    samples_backward, solve_gains, normal_matrix, cholesky, inverse_diagonal, frame_grams, beat_sums, gram_products,
    power_left, weighted_sums, azimuthal_mean, descend_stills, strongest_atoms, atom_trajectories, atom_projection,
    substitute, bounded_step, with_gains, turned_rows, misfit, unexplained_power, grid_table_floats, gridded_work,
    fill_stencils, gridded_forward, gridded_backward};

}  // namespace ndmd
