"""resolve (Arras et al. 2022): a log-normal movie whose correlations in space and time are inferred with it."""

import logging

import numpy as np
from harness.problem import Outcome, Problem
from scipy.interpolate import interp1d

from rivals.training import RADIANS_PER_UAS, starting_disk, total_flux

_SPEED_OF_LIGHT_M_S = 299_792_458.0
_TIME_PADDING = 1.3  # the field is periodic, so its time axis runs on past the window


def resolve_movie(problem: Problem, *, npix: int, bins: int, iterations: int, fluctuations: float) -> Outcome:
    """The posterior mean by MGVI, from resolve's response and likelihood and NIFTy's correlated field.

    The package has no ready model of a movie, so this one is ours. It needs calibrated data and does not forecast.
    """
    import nifty8 as ift
    import resolve as rve

    for logger in (ift.logger, rve.logger):
        logger.setLevel(logging.CRITICAL)
    data, pixel = problem.data, problem.fov_uas / npix * RADIANS_PER_UAS
    space, centres = ift.RGSpace((npix, npix), pixel), np.linspace(0, 1, bins)
    padded = int(np.ceil(_TIME_PADDING * bins))

    maker = ift.CorrelatedFieldMaker("")
    maker.add_fluctuations(ift.RGSpace(padded), (fluctuations / 2, 0.2), (0.5, 0.3), None, (-3, 0.5), prefix="time")
    maker.add_fluctuations(space, (fluctuations, 0.3), (0.5, 0.3), None, (-3, 0.5), prefix="space")
    maker.set_amplitude_total_offset(0.0, (0.5, 0.1))
    field = maker.finalize(0)
    window = ift.MaskOperator(ift.makeField(field.target, np.indices(field.target.shape)[0] >= bins))
    domain = rve.default_sky_domain(tdom=rve.IRGSpace(centres), sdom=space)
    disk = np.broadcast_to(total_flux(problem) * starting_disk(npix) / pixel**2, domain.shape)
    sky = ift.makeOp(ift.makeField(domain, disk.copy())) @ (window @ field).exp().ducktape_left(domain)

    # resolve's first axis is our column, its v is flipped, and its origin lies half a pixel from ours.
    uvw = np.c_[data.u, -data.v, 0 * data.u] * _SPEED_OF_LIGHT_M_S / data.frequency_hz
    vis = data.vis * np.exp(1j * np.pi * pixel * (data.u + data.v))
    first, second = np.unique(np.r_[data.station1, data.station2], return_inverse=True)[1].reshape(2, -1)
    rows = rve.AntennaPositions(uvw, first, second, problem.clock[problem.frame])
    observation = rve.Observation(
        rows,
        vis[None, :, None],
        data.sigma[None, :, None] ** -2,
        rve.Polarization.trivial(),
        np.array([data.frequency_hz]),
    )
    likelihood = rve.ImagingLikelihood(observation, sky, epsilon=1e-4, do_wgridding=False)

    newton = ift.NewtonCG(ift.AbsDeltaEnergyController(0.5, iteration_limit=4), max_cg_iterations=40)
    with ift.random.Context(0):
        samples = ift.optimize_kl(
            likelihood,
            total_iterations=iterations,
            n_samples=lambda iteration: int(iteration >= iterations // 2),
            kl_minimizer=newton,
            sampling_iteration_controller=ift.AbsDeltaEnergyController(0.5, iteration_limit=60),
            nonlinear_sampling_minimizer=None,
            output_directory=None,
        )
    frames = samples.average(sky).val[0, :, 0].transpose(0, 2, 1) * pixel**2
    return {"movie": problem.from_sky_grid(interp1d(centres, frames, axis=0)(problem.clock[: problem.observed]))}
