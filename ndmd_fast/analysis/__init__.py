"""Scores and diagnostics for movies: a fit's, a rival's or the truth."""

from ndmd_fast.analysis.flow import flow_similarity, mean_flow
from ndmd_fast.analysis.images import align, blur
from ndmd_fast.analysis.metrics import cross_correlation, dynamic_error, lpips, normalised_error, psnr, rmse, ssim
from ndmd_fast.analysis.modelfit import components
from ndmd_fast.analysis.polarisation import polarisation_figures
from ndmd_fast.analysis.pruning import prune
from ndmd_fast.analysis.rings import ring_figures
from ndmd_fast.analysis.rotation import cylinder, keplerian_speed, pattern_speed, plot_cylinder
from ndmd_fast.analysis.speeds import apparent_speeds, jet_profile

__all__ = [
    "align",
    "apparent_speeds",
    "blur",
    "components",
    "cross_correlation",
    "cylinder",
    "dynamic_error",
    "flow_similarity",
    "jet_profile",
    "keplerian_speed",
    "lpips",
    "mean_flow",
    "normalised_error",
    "pattern_speed",
    "plot_cylinder",
    "polarisation_figures",
    "prune",
    "psnr",
    "ring_figures",
    "rmse",
    "ssim",
]
