// Compiled once for each instruction set. All else has internal linkage, and no template of the standard library is
// called, so the linker can never pick one level's copy of a function for another level's use.
#include "gains.hpp"
#include "gridding.hpp"
#include "langevin.hpp"
#include "modal.hpp"
#include "network.hpp"
#include "samples.hpp"

namespace ndmd {

const Kernels NDMD_LEVEL = {
    phase_row_length, fill_phases, nudft_forward, nudft_backward, modal_forward, modal_backward, samples_forward,
    samples_backward, solve_gains, grid_table_floats, gridded_work, fill_stencils, gridded_forward, gridded_backward,
    evaluate_chains, advance_chains, block_forward, block_backward, kGroup, kPack};

}  // namespace ndmd
