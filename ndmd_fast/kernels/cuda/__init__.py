"""The gain solver and the sampler of csrc/cuda, with the signatures of `kernels.reference`. Not yet run on a GPU."""

from ndmd_fast.kernels.cuda.gains import prepare_gains, solve_gains
from ndmd_fast.kernels.cuda.launchers import describe, unavailable

__all__ = ["describe", "prepare_gains", "solve_gains", "unavailable"]
