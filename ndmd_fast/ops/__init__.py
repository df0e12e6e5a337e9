"""Differentiable kernels. Checks, plans and autograd live here, once for all back ends.

Models are in real modal form: movie[t] = Σ_c dynamics[t, c] modes[c], with C = 1 + 2M rows for M dynamic modes.
"""

from ndmd_fast.ops.fourier import modal_visibilities, nudft
from ndmd_fast.ops.gains import GainSolution, GainStatus, gain_marginal
from ndmd_fast.ops.modal import synthesis
from ndmd_fast.ops.plans import FourierPlan, GainPlan, SamplePlan, plan_fourier, plan_gains, plan_samples

__all__ = [
    "FourierPlan",
    "GainPlan",
    "GainSolution",
    "GainStatus",
    "SamplePlan",
    "gain_marginal",
    "modal_visibilities",
    "nudft",
    "plan_fourier",
    "plan_gains",
    "plan_samples",
    "synthesis",
]
