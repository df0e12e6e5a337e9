"""StarWarps (Bouman et al. 2018) through eht-imaging, with a random walk in place of a learned warp."""

import contextlib
import io
import tempfile
import warnings
from pathlib import Path

import numpy as np
from harness.problem import Outcome, Problem

from ndmd_fast import simulate
from rivals.training import RADIANS_PER_UAS, starting_disk, total_flux

_PRIOR_SPREAD = 0.7  # of each pixel, as a share of the starting disk


def star_warps(problem: Problem, *, npix: int, change: float, falloff: float) -> Outcome:
    """`change` is the spread of a minute's step over that of the prior; `falloff` the slope of their power spectrum.

    It needs calibrated data, and does not forecast.
    """
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        import ehtim
        from ehtim.imaging import starwarps

        with tempfile.TemporaryDirectory() as folder:
            simulate.write_uvfits(problem.data, Path(folder) / "data.uvfits")
            whole = ehtim.obsdata.load_uvfits(str(Path(folder) / "data.uvfits"))
        scans = [_scan(ehtim, whole, time) for time in np.unique(whole.data["time"])]
        flux, pixel = total_flux(problem), problem.fov_uas / npix * RADIANS_PER_UAS
        mean = ehtim.image.Image(flux * starting_disk(npix), pixel, whole.ra, whole.dec, rf=whole.rf, mjd=whole.mjd)
        covariance = starwarps.gaussImgCovariance_2(mean, powerDropoff=falloff, frac=_PRIOR_SPREAD)
        # eht-imaging's covariance is singular, and its smoother inverts it.
        covariance += np.diag(1e-3 * covariance.diagonal()) + 0.01 * np.outer(mean.imvec, mean.imvec)
        mean.pulse = ehtim.observing.pulses.deltaPulse2D
        minutes = 60 * float(problem.truth.time[1] - problem.truth.time[0])
        *flow, identity = starwarps.affineMotionBasis_noTranslation(mean)
        images = starwarps.computeSuffStatistics(
            [mean], [covariance], scans, change**2 * minutes * covariance, identity, *flow, identity,
            measurement={"vis": 1}, interiorPriors=False, compute_expVal_tm1_t=False,
        )[0]  # fmt: skip
    return {"movie": problem.from_sky_grid(np.array([image.imarr() for image in images]))}


def _scan(ehtim, whole, time: float):  # type: ignore[no-untyped-def]
    """One time stamp as its own observation. eht-imaging's splitter fails when all hold equally many rows."""
    rows = whole.data[whole.data["time"] == time]
    scan = ehtim.obsdata.Obsdata(whole.ra, whole.dec, whole.rf, whole.bw, rows, whole.tarr, mjd=whole.mjd)
    scan.tlist = lambda conj=False, **_: [scan.data_conj() if conj else scan.data]
    return scan
