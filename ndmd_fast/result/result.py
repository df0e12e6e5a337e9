"""What `fit` returns."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike

from ndmd_fast import views
from ndmd_fast.data import Samples
from ndmd_fast.data.checks import warn
from ndmd_fast.errors import InputError
from ndmd_fast.host import silenced
from ndmd_fast.inference.kriging.posterior import KrigedPosterior
from ndmd_fast.model import Channel, Domain, NeuralDMD, Posterior
from ndmd_fast.result import export, netcdf
from ndmd_fast.result.calibration import calibrated
from ndmd_fast.result.caltable import caltable_files
from ndmd_fast.result.channels import as_complex, joined, rows_of
from ndmd_fast.result.covariates import checked_covariates
from ndmd_fast.result.deferred import Deferred
from ndmd_fast.result.field_frames import FieldFrames
from ndmd_fast.result.frames import Frames
from ndmd_fast.result.grid import Grid, check_size
from ndmd_fast.result.insulation import insulated
from ndmd_fast.result.labels import time_coordinate, value_attrs, variable_name
from ndmd_fast.result.map_grid import MapGrid
from ndmd_fast.result.polarised import held_under_total, require_stokes
from ndmd_fast.result.prediction import COVERAGE, Predictor
from ndmd_fast.result.spectrum import SharedSpectrum, mode_coordinate
from ndmd_fast.terminal import encodable
from ndmd_fast.training.recipes import Recipe

Covariates = Mapping[str, ArrayLike] | None
_PREVIEW_VALUES = 1 << 20


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """A fitted model, which can be evaluated at any time and place.

    Methods that return images take a grid: `npix` pixels a side over the fitted field (for visibilities, over
    `fov_uas` if given), or the axes `x` and `y`. `time` defaults to `times`. After a fit with stokes="IQU", `stokes`
    may be "Q" or "U". After a fit with covariates, `covariates` gives a number or a map (y, x) of each. A fit of a
    grid is by default given on that grid. With several variables, outputs gain the dimension `variable`.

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
        warnings: What may be wrong with the fit, and what to change.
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
    channels: Mapping[str, Channel] = field(default_factory=dict)  # beyond the first, which is `model`
    leakage: xr.Dataset | None = None
    gain_ratio: xr.DataArray | None = None

    @property
    def times(self) -> np.ndarray:
        """The observed times."""
        return np.unique(self.data.time)

    @property
    def polarisation(self) -> Mapping[str, Channel] | None:
        return self.channels if self.channels and self.domain.kind == "sky" else None

    @property
    @insulated()
    def spectrum(self) -> xr.Dataset:
        """omega, omega_error, alpha, alpha_error, fade and amplitude of the dynamic modes, strongest first.

        Rates are per hour, or per unit of the data's time if that is a plain number. A polarised fit has one spectrum
        for I, Q and U: it adds polarised_amplitude, and ends with the modes that only Q and U have.
        """
        table, amplitudes = self._spectrum.table(), self._spectrum.amplitudes
        if self.polarisation:
            attrs = value_attrs(self.domain, "RMS that the mode adds to Q + iU")
            return table.assign(polarised_amplitude=("mode", np.hypot(*amplitudes[1:]), attrs))
        parts = [
            xr.DataArray(own, table.coords, attrs=value_attrs(each.domain.of_modes, "RMS that the mode adds to {}"))
            for own, each in zip(amplitudes, self._shown(), strict=True)
        ]
        return table.assign(amplitude=joined(parts, self.data, np.hypot).transpose("mode", ...))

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
        covariates: Covariates = None,
    ) -> xr.DataArray:
        """The field (time, y, x), in Jy/pixel or the samples' unit. Times after the data are the forecast."""
        grid = self._grid(npix, x, y, fov_uas, covariates)

        def fitted(frames: Frames | FieldFrames, _: Any) -> torch.Tensor:
            if stokes == "I":
                return frames.fitted()
            total, q, u = (self._frames(each, time, grid).fitted() for each in self._channels)
            return held_under_total(total, q, u, stokes)

        return self._evaluated(fitted, time, grid, stokes, "{}")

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
        covariates: Covariates = None,
    ) -> xr.DataArray:
        """The posterior standard deviation of each value of `movie`."""
        self._require_posterior(stokes)
        grid, label = self._grid(npix, x, y, fov_uas, covariates), "standard deviation of {}"
        spread = self._evaluated(lambda frames, drawn: frames.spread(drawn), time, grid, stokes, label, np.hypot)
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
        covariates: Covariates = None,
    ) -> xr.DataArray:
        """Movies drawn from the posterior (draw, time, y, x): the first `count` of those that the fit kept."""
        most, grid = self._require_posterior(stokes), self._grid(npix, x, y, fov_uas, covariates)
        if not isinstance(wanted := most if count is None else count, Integral) or not 1 <= wanted <= most:
            raise InputError(
                f"count must be from 1 to {most}, not {count!r}; to keep more, raise the recipe's posterior_draws="
            )

        def drawn(frames: Frames | FieldFrames, posterior: Any) -> torch.Tensor:
            check_size(wanted, len(frames.time), *grid.shape)
            return torch.stack(list(frames.draws(posterior, wanted)))

        return self._evaluated(drawn, time, grid, stokes, "posterior draw of {}")

    @insulated()
    def modes(
        self,
        npix: int | None = None,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        fov_uas: float | None = None,
        stokes: str = "I",
        covariates: Covariates = None,
    ) -> xr.DataArray:
        """Complex modes (mode, y, x), numbered as in `spectrum`; mode 0 is the static one.

        With t counted from the first observation, the movie is modes[0] + 2 Re Σⱼ modes[j] exp((αⱼ + iωⱼ) t).
        After a fit with `transform`, that sum is the logarithm or the square root of the movie.
        For Q and U it is the movie before |Q + iU| is cut down to I. A complex movie has the variables real and imag.
        """
        grid, parts = self._grid(npix, x, y, fov_uas, covariates), []
        for number, channel in enumerate(self._shown(stokes), "IQU".index(stokes) if self.polarisation else 0):
            modes = self._spectrum.modes(number, grid)
            coords = {"mode": mode_coordinate(0, len(modes) - 1), **grid.coords()}
            attrs = value_attrs(channel.domain.of_modes, "modes of {}")
            parts.append(xr.DataArray(modes, coords, tuple(coords), attrs=attrs))
        return grid.shown(joined(parts, self.data, None).rename("modes"))

    @insulated()
    def predict(
        self, *, x: ArrayLike, y: ArrayLike, time: ArrayLike, coverage: float = COVERAGE, covariates: Covariates = None
    ) -> xr.Dataset:
        """The field at the points (x[i], y[i], time[i]), with no grid. A single value serves every point.

        Returns:
            `value` and its `std`, as `movie` and `std` give them; and `low` and `high`, which hold the share
            `coverage` of new readings there, with the sensor's noise and the site's own offset.
        """
        if self.domain.kind == "sky":
            raise InputError("predict is for fields on a map; for an image of the sky, use movie")
        parts = [self.channel(name) for name in self.data.channel_names] if self.channels else [self]
        tables = [
            Predictor(*part._channels[0], part.data, part.prediction, part.provenance.get("notes", {})).table(
                x, y, time, covariates, coverage
            )
            for part in parts
        ]
        return tables[0].assign(
            {
                name: joined([table[name] for table in tables], self.data, np.hypot if name == "std" else as_complex)
                for name in tables[0].data_vars
            }
        )

    def channel(self, name: str) -> "Result":
        """One variable, or the "real" or "imag" part, as a result of its own."""
        channel, data, prediction = self._channels[self.data.channel_names.index(name)], self.data, self.prediction
        if isinstance(data, Samples):
            prediction = data.in_channel(name, prediction)[~np.isnan(data.in_channel(name, data.value))]
            data = data.channel(name)
        notes = self.provenance["notes"]
        provenance = self.provenance | {"notes": notes.get("channels", {}).get(name, notes)}
        tables: dict[str, Any] = {key: rows_of(getattr(self, key), name) for key in ("noise", "holdout")}
        own = {"data": data, "prediction": prediction, "chi2": self.chi2_terms.get(name, self.chi2), "chi2_terms": {}}
        return replace(self, **channel._asdict(), **tables, **own, channels={}, provenance=provenance)

    @insulated()
    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write everything to one NetCDF file, which `open_result` reads."""
        with silenced(UserWarning):  # of covariates; the preview's own comment says what was assumed
            grid = self._grid()
            times = _thinned(self.times, max(_PREVIEW_VALUES // (grid.exists.size * len(self._shown())), 2))
            preview = self.movie(times)
        preview = abs(preview) if np.iscomplexobj(preview) else preview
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
        covariates: Covariates = None,
    ) -> None:
        """Write the movie as FITS (.fits), CF NetCDF (.nc), both with `std` if asked, or for eht-imaging (.h5, .hdf5).

        `beam` restores a FITS image to Jy/beam. True takes the beam of the data; or give a full width at half maximum
        in µas, or (major, minor, degrees east of north). By default a jet has one frame for each epoch.
        A name in .mod gives Stokes I at one time as a DIFMAP model.
        """
        grid = {"npix": npix, "x": x, "y": y, "fov_uas": fov_uas} | ({"covariates": covariates} if covariates else {})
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
        warned = f", {len(self.warnings)} warning{'s' * (len(self.warnings) > 1)}" if self.warnings else ""
        return encodable(
            f"<Result: {count} dynamic mode{'s' * (count != 1)}, χ² {self.chi2:.3g}{warned}, of {self.data!r}>"
        )

    def _repr_html_(self) -> str:
        return views.html_of(self)

    @property
    def _channels(self) -> list[Channel]:
        return [Channel(self.model, self.domain, self.posterior), *self.channels.values()]

    @cached_property
    def _spectrum(self) -> SharedSpectrum:
        grid = Grid(self.domain) if self.domain.kind == "sky" else MapGrid(self.domain, self.data)
        return SharedSpectrum(self._channels, grid)

    def _shown(self, stokes: str = "I") -> list[Channel]:
        """The sky is shown one Stokes parameter at a time, and a field with all its channels."""
        require_stokes(stokes, self.polarisation)
        return [self._channels["IQU".index(stokes)]] if self.polarisation else self._channels

    def _require_posterior(self, stokes: str) -> int:
        """The number of draws."""
        if not (count := min(len(each.posterior or ()) for each in self._shown(stokes))):
            raise InputError(
                "this fit has no error bars: they come from a finished fit with recipe='fast' and posterior_draws > 0"
            )
        return count

    def _grid(
        self, npix: int | None = None, x: Any = None, y: Any = None, fov_uas: Any = None, covariates: Covariates = None
    ) -> Grid:
        if self.domain.kind == "sky" or fov_uas is not None:
            checked_covariates(self.domain, covariates)
            return Grid(self.domain, npix, x, y, fov_uas)
        if (grid := MapGrid(self.domain, self.data, npix, x, y, covariates)).assumed:
            warn(f"{grid.assumed}; give a number or a map with covariates=")
        return grid

    def _frames(self, channel: Channel, time: ArrayLike | None, grid: Grid) -> Frames | FieldFrames:
        model, domain, _ = channel
        if time is None:
            time = self.data.raster.time if getattr(self.data, "raster", None) else self.times
        if isinstance(grid, MapGrid):
            return FieldFrames(model, grid.on(domain), domain.parse_time(time))
        return Frames(model, grid.on(domain), domain.parse_time(time), self.model)

    def _evaluated(
        self,
        evaluate: Callable[[Frames | FieldFrames, Any], torch.Tensor],
        time: ArrayLike | None,
        grid: Grid,
        stokes: str,
        description: str,
        of_parts: Callable = as_complex,
    ) -> xr.DataArray:
        parts = []
        for channel in self._shown(stokes):
            values = evaluate(frames := self._frames(channel, time, grid), channel.posterior).numpy(force=True)
            coords = {"time": time_coordinate(self.domain, frames.time), **grid.coords()}
            attrs = value_attrs(channel.domain, description)
            if description == "{}" and getattr(self.data, "raster", None):
                attrs |= self.data.raster.attrs.get(channel.domain.name, {})
            parts.append(
                xr.DataArray(values, coords, ("draw", *coords)[-values.ndim :], variable_name(channel.domain), attrs)
            )
        return grid.shown(joined(parts, self.data, of_parts))


@insulated()
def open_result(path: str | os.PathLike[str]) -> Result:
    """Read what `Result.save` wrote. No code in the file is run."""
    fields = netcdf.read_result(path)
    fields["rivals"] = tuple(Result(**rival) for rival in fields["rivals"])
    return Result(**fields)


def _thinned(times: np.ndarray, most: int) -> np.ndarray:
    return times if len(times) <= most else times[np.linspace(0, len(times) - 1, most).round().astype(int)]
