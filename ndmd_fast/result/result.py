"""What `fit` returns."""

import os
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike

from ndmd_fast import views
from ndmd_fast.errors import InputError
from ndmd_fast.inference.kriging.posterior import KrigedPosterior
from ndmd_fast.model import Domain, NeuralDMD, Posterior
from ndmd_fast.result import export, netcdf
from ndmd_fast.result.calibration import calibrated
from ndmd_fast.result.caltable import caltable_files
from ndmd_fast.result.deferred import Deferred
from ndmd_fast.result.field_frames import FieldFrames
from ndmd_fast.result.frames import Frames
from ndmd_fast.result.grid import Grid, check_size
from ndmd_fast.result.insulation import insulated
from ndmd_fast.result.labels import time_coordinate, value_attrs, variable_name
from ndmd_fast.result.polarised import (
    Component,
    held_under_total,
    joint_ranking,
    regridded,
    require_stokes,
)
from ndmd_fast.result.prediction import COVERAGE, Predictor
from ndmd_fast.result.spectrum import Ranking, complex_modes, mode_coordinate, rank_modes, spectrum_table
from ndmd_fast.terminal import encodable
from ndmd_fast.training.recipes import Recipe

_PREVIEW_VALUES = 1 << 20


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """A fitted model, which can be evaluated at any time and place.

    Methods that return images take a grid: `npix` pixels a side over the fitted field (for visibilities, over
    `fov_uas` if given), or the axes `x` and `y`. `time` defaults to `times`. After a fit with stokes="IQU", `stokes`
    may be "Q" or "U".

    Attributes:
        chi2: Reduced χ², about 1 for a good fit.
        chi2_terms: For visibilities, that of the visibilities, amplitudes, closure phases and log closure amplitudes.
        gains: Complex gains (time, station), NaN where a station is absent; None if none were solved for.
        leakage: After a fit with stokes="IQU" and gains, each station's two D-terms, with their errors.
        gain_ratio: The same fit's ratio of the gains of R and L (time, station), whose geometric mean is `gains`.
        prediction: The model at each row of `data`, with the gains applied.
        holdout: The error at the data that were left out, if any were.
        noise: What the fit learnt about the errors of the data; None if it took them as given.
        rivals: Other results that fit about as well and look different. Often empty.
        history: Loss and χ² at each step.
        warnings: Reasons to doubt the fit, and what to change.
        provenance: Options, versions, the data's origin, and what the fit chose.
    """

    model: NeuralDMD
    domain: Domain
    posterior: Posterior | KrigedPosterior | None
    data: Any
    prediction: np.ndarray
    chi2: float
    chi2_terms: dict[str, float]
    gains: Deferred[xr.DataArray | None] = Deferred()  # noqa: RUF009 (a descriptor)
    holdout: xr.Dataset | None
    history: Deferred[xr.Dataset] = Deferred()  # noqa: RUF009
    warnings: tuple[str, ...]
    recipe: Recipe
    provenance: dict[str, Any]
    noise: Deferred[xr.Dataset | None] = Deferred(optional=True)  # noqa: RUF009
    rivals: tuple["Result", ...] = ()
    polarisation: dict[str, Component] | None = None
    leakage: xr.Dataset | None = None
    gain_ratio: xr.DataArray | None = None

    @property
    def times(self) -> np.ndarray:
        """The observed times."""
        return np.unique(self.data.time)

    @property
    @insulated()
    def spectrum(self) -> xr.Dataset:
        """omega, omega_error, alpha, alpha_error, fade and amplitude of the dynamic modes, strongest first.

        Rates are per hour, or per unit of the data's time if that is a plain number. A polarised fit has one spectrum
        for I, Q and U: it adds polarised_amplitude, and ends with the modes that only Q and U have.
        """
        if self.polarisation is not None:
            ranking, polarised = self._joint_ranking
            model, _, posterior = self._component("Q")
            attrs = value_attrs(self.domain, "RMS that the mode adds to Q + iU")
            table = spectrum_table(model, self.domain, posterior, ranking)
            return table.assign(polarised_amplitude=("mode", polarised, attrs))
        return spectrum_table(self.model, self.domain, self.posterior, self._ranking)

    @insulated()
    def movie(
        self,
        time: ArrayLike | None = None,
        npix: int | None = None,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        fov_uas: float | None = None,
        stokes: str = "I",
    ) -> xr.DataArray:
        """The field (time, y, x), in Jy/pixel or the samples' unit. Times after the data are the forecast."""
        frames = self._frames(time, npix, x, y, fov_uas, stokes=stokes)
        if stokes == "I":
            return self._labelled(frames.fitted(), frames, "{}")
        total, q, u = (
            (frames if name == stokes else self._frames(time, npix, x, y, fov_uas, stokes=name)).fitted()
            for name in "IQU"
        )
        return self._labelled(held_under_total(total, q, u, stokes), frames, "{}")

    @insulated()
    def std(
        self,
        time: ArrayLike | None = None,
        npix: int | None = None,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        fov_uas: float | None = None,
        stokes: str = "I",
    ) -> xr.DataArray:
        """The posterior standard deviation of each value of `movie`."""
        posterior, frames = self._require_posterior(stokes), self._frames(time, npix, x, y, fov_uas, stokes=stokes)
        spread = self._labelled(frames.spread(posterior), frames, "standard deviation of {}")
        return spread.rename(f"{spread.name}_std")

    @insulated()
    def sample_movies(
        self,
        time: ArrayLike | None = None,
        npix: int | None = None,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        fov_uas: float | None = None,
        count: int | None = None,
        stokes: str = "I",
    ) -> xr.DataArray:
        """Movies drawn from the posterior (draw, time, y, x): the first `count` of those that the fit kept."""
        posterior, frames = self._require_posterior(stokes), self._frames(time, npix, x, y, fov_uas, stokes=stokes)
        count = len(posterior) if count is None else count
        if not isinstance(count, Integral) or not 1 <= count <= len(posterior):
            raise InputError(
                f"count must be from 1 to {len(posterior)}, not {count!r}; "
                "to keep more, raise the recipe's posterior_draws="
            )
        check_size(count, len(frames.time), *frames.grid.shape)
        return self._labelled(torch.stack(list(frames.draws(posterior, count))), frames, "posterior draw of {}")

    @insulated()
    def modes(
        self,
        npix: int | None = None,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        fov_uas: float | None = None,
        stokes: str = "I",
    ) -> xr.DataArray:
        """Complex modes (mode, y, x), numbered as in `spectrum`; mode 0 is the static one.

        With t counted from the first observation, the movie is modes[0] + 2 Re Σⱼ modes[j] exp((αⱼ + iωⱼ) t).
        After a fit with `transform`, that sum is the logarithm or the square root of the movie.
        For Q and U it is the movie before |Q + iU| is cut down to I.
        """
        model, domain, _ = self._component(stokes)
        grid = regridded(Grid(self.domain, npix, x, y, fov_uas), domain)
        ranking = self._joint_ranking[0] if self.polarisation else self._ranking
        absent = len(ranking.order) - len(model.fade)  # the modes of Q and U alone are zero in I
        modes = np.pad(complex_modes(model, grid), [(0, absent), (0, 0), (0, 0)])[np.r_[0, ranking.order + 1]]
        coords = {"mode": mode_coordinate(0, len(modes) - 1), **grid.coords()}
        return xr.DataArray(modes, coords, tuple(coords), "modes", value_attrs(domain.of_modes, "modes of {}"))

    @insulated()
    def predict(self, *, x: ArrayLike, y: ArrayLike, time: ArrayLike, coverage: float = COVERAGE) -> xr.Dataset:
        """The field at the points (x[i], y[i], time[i]), with no grid. A single value serves every point.

        Returns:
            `value` and its `std`, as `movie` and `std` give them; and `low` and `high`, which hold the share
            `coverage` of new readings there, with the sensor's noise and the site's own offset.
        """
        notes = self.provenance.get("notes", {})
        predictor = Predictor(self.model, self.domain, self.posterior, self.data, self.prediction, notes)
        return predictor.table(x, y, time, coverage)

    @insulated()
    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write everything to one NetCDF file, which `open_result` reads."""
        ny, nx = Grid(self.domain).shape
        preview = self.movie(_thinned(self.times, max(_PREVIEW_VALUES // (ny * nx), 2)))
        netcdf.write_result(self, xr.merge([preview.to_dataset(name="movie"), self.spectrum]), path, overwrite)

    @insulated()
    def export_movie(
        self,
        path: str | os.PathLike[str],
        time: ArrayLike | None = None,
        npix: int | None = None,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        fov_uas: float | None = None,
        std: bool = False,
        overwrite: bool = False,
        beam: bool | float | tuple[float, float, float] = False,
    ) -> None:
        """Write the movie as FITS (.fits), CF NetCDF (.nc), both with `std` if asked, or for eht-imaging (.h5, .hdf5).

        `beam` restores a FITS image to Jy/beam. True takes the beam of the data; or give a full width at half maximum
        in µas, or (major, minor, degrees east of north). By default a jet has one frame for each epoch.
        A name in .mod gives Stokes I at one time as a DIFMAP model.
        """
        grid = {"npix": npix, "x": x, "y": y, "fov_uas": fov_uas}
        netcdf.write_bytes(path, export.movie_bytes(self, path, time, grid, std, beam), overwrite)

    def calibrated(self) -> Any:
        """The visibilities that were fitted, row for row, with the gains and any leakage taken out of every hand."""
        if self.domain.kind != "sky":
            raise InputError(
                "calibrated() applies only to fits of visibilities; `prediction` holds the model at each row"
            )
        return self.data if self.gains is None else calibrated(self.data, self.gains, self.leakage, self.gain_ratio)

    def export_gains(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the gains into a folder that `ehtim.caltable.load_caltable` reads. Leakage is not part of it."""
        files = {Path(folder).expanduser() / name: content for name, content in caltable_files(self).items()}
        for path in sorted(files, key=Path.exists, reverse=True):  # so that a refusal comes before any is written
            netcdf.write_bytes(path, files[path], overwrite)

    def __repr__(self) -> str:
        count = len(self.model.fade)
        doubts = f", {len(self.warnings)} warning{'s' * (len(self.warnings) > 1)}" if self.warnings else ""
        return encodable(
            f"<Result: {count} dynamic mode{'s' * (count != 1)}, χ² {self.chi2:.3g}{doubts}, of {self.data!r}>"
        )

    def _repr_html_(self) -> str:
        return views.html_of(self)

    @cached_property
    def _ranking(self) -> Ranking:
        return rank_modes(self.model, self.domain)

    @cached_property
    def _joint_ranking(self) -> tuple[Ranking, np.ndarray]:
        return joint_ranking(self._ranking, Grid(self.domain), self._component("Q"), self._component("U"))

    def _component(self, stokes: str) -> Component:
        require_stokes(stokes, self.polarisation)
        total = Component(self.model, self.domain, cast(Posterior | None, self.posterior))
        return (self.polarisation or {}).get(stokes, total)

    def _require_posterior(self, stokes: str = "I") -> Any:
        if (posterior := self._component(stokes).posterior) is None:
            raise InputError(
                "this fit has no error bars: they come from a finished fit with recipe='fast' and posterior_draws > 0"
            )
        return posterior

    def _frames(self, time: ArrayLike | None, *grid: Any, stokes: str = "I") -> Frames | FieldFrames:
        model, domain, _ = self._component(stokes)
        time = domain.parse_time(self.times if time is None else time)
        on_grid = regridded(Grid(self.domain, *grid), domain)
        return Frames(model, on_grid, time, self.model) if domain.kind == "sky" else FieldFrames(model, on_grid, time)

    def _labelled(self, values: torch.Tensor, frames: Frames | FieldFrames, description: str) -> xr.DataArray:
        coords = {"time": time_coordinate(self.domain, frames.time), **frames.grid.coords()}
        dims = ("draw", *coords)[-values.ndim :]
        attrs = value_attrs(frames.domain, description)
        return xr.DataArray(values.numpy(force=True), coords, dims, variable_name(frames.domain), attrs)


@insulated()
def open_result(path: str | os.PathLike[str]) -> Result:
    """Read what `Result.save` wrote. No code in the file is run."""
    fields = netcdf.read_result(path)
    fields["rivals"] = tuple(Result(**rival) for rival in fields["rivals"])
    return Result(**fields)


def _thinned(times: np.ndarray, most: int) -> np.ndarray:
    return times if len(times) <= most else times[np.linspace(0, len(times) - 1, most).round().astype(int)]
