"""A fit at scattered places and times: the value, its error, and an interval for a new reading."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike

from ndmd_fast.data import Samples
from ndmd_fast.data.checks import as_number, as_numbers, on_host, require, warn
from ndmd_fast.errors import InputError
from ndmd_fast.inference.kriging.modes import chunks
from ndmd_fast.inference.kriging.posterior import COVERAGES, KrigedPosterior
from ndmd_fast.model import Domain, NeuralDMD, Posterior
from ndmd_fast.model.threads import one_blas_thread
from ndmd_fast.priors.covariance import distances, embed
from ndmd_fast.result.covariates import checked_covariates, completed
from ndmd_fast.result.field_frames import FieldFrames
from ndmd_fast.result.grid import evaluating
from ndmd_fast.result.labels import space_coordinate, time_coordinate, value_attrs
from ndmd_fast.result.map_grid import MapGrid
from ndmd_fast.result.pointwise import PointSet, evaluate

COVERAGE = 0.9
_FAR = 1.0  # from the nearest datum, in radii of the network
_POINTS_AT_ONCE, _FEWEST_SHARED_POINTS = 1 << 20, 20_000
_MOST_EXACT_VALUES, _MOST_EXACT_PLACES = 4_000_000, 4096  # for going through the draws at every point
_TABLE_SHAPE = (256, 64, 64)  # of variances over time, y and x, which is interpolated for more points than that


@dataclass(frozen=True, eq=False)
class Predictor:
    """The parts of a result that predictions need. `fitted` is its prediction of its own data."""

    model: NeuralDMD
    domain: Domain
    posterior: Posterior | KrigedPosterior | None
    data: Any
    fitted: np.ndarray
    notes: Mapping[str, Any]

    def table(self, x: ArrayLike, y: ArrayLike, time: ArrayLike, covariates: Any, coverage: float) -> xr.Dataset:
        domain = self.domain
        if not 0 < (coverage := as_number("coverage", coverage)) < 1:
            raise InputError(f"coverage must be a share between 0 and 1, such as 0.9, not {coverage:g}")
        given = checked_covariates(domain, covariates)
        x, y, time, *others = _checked_points(domain, x, y, time, given)
        covariates, assumed = completed(domain, self.data, x, y, dict(zip(given, others, strict=True)))
        if assumed:
            warn(f"{assumed}; give its values with covariates=")
        if far := int((self._remoteness(x, y, beyond=_FAR) > _FAR).sum()):
            warn(f"{far:,} of {len(x):,} points lie far outside the data, which say little of the field there")
        if self.posterior is None:
            warn("this fit has no error bars, so std, low and high are NaN; they come from recipe='fast'")
        found = self.at(x, y, time, covariates, coverage)
        what = "a new reading of {}" if isinstance(self.data, Samples) else "{}"
        labels = {"value": "{}", "std": "standard deviation of {}"}
        labels |= {end: f"{end} end of the {100 * coverage:g} % interval of {what}" for end in ("low", "high")}
        coords = {"x": space_coordinate(domain, "x", x), "y": space_coordinate(domain, "y", y)}
        coords["time"] = time_coordinate(domain, time)
        return xr.Dataset(
            {name: ("point", found[name], value_attrs(domain, label)) for name, label in labels.items()},
            {name: ("point", axis.values, _without_axis(axis.attrs)) for name, axis in coords.items()},
            {"coverage": coverage},
        )

    def at(
        self, x: np.ndarray, y: np.ndarray, time: np.ndarray, covariates: Mapping[str, np.ndarray], coverage: float
    ) -> dict[str, np.ndarray]:
        domain, transform = self.domain, self.domain.value_transform
        found = {name: np.empty(len(x)) for name in ("value", "std", "low", "high")}
        for part in chunks(len(x), _POINTS_AT_ONCE):
            places = domain.points(x[part], y[part], {name: values[part] for name, values in covariates.items()})
            points = PointSet(places, domain.scale_time(time[part]))
            with one_blas_thread(), ThreadPoolExecutor(1) as pool:
                # Values and variances take about as long as each other, so a second core halves the wait.
                values = pool.submit(evaluate, self.model, points)
                if len(x) < _FEWEST_SHARED_POINTS or torch.get_num_threads() == 1:
                    values.result()
                field, sensor, at_station = self._variances(points, x[part], y[part])
            centre = domain.value_offset + domain.value_scale * values.result()
            reach = self._multiple(coverage, at_station) * abs(domain.value_scale) * np.sqrt(field + sensor)
            found["std"][part] = transform.inverse_spread(centre, abs(domain.value_scale) * np.sqrt(field))
            for name, sign in (("value", 0), ("low", -1), ("high", 1)):
                found[name][part] = transform.inverse(centre + sign * reach if sign else centre)
        return found

    def _variances(self, points: PointSet, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, Any, Any]:
        """Of the field, and what a new reading adds, in the model's units; and which points are stations."""
        if self.posterior is None:
            return np.full(len(x), np.nan), 0.0, False
        if isinstance(self.posterior, KrigedPosterior):
            variances = self.posterior.at(self.model, points.places)
            return (
                variances.variance(points.place, points.times),
                variances.sensor[points.place],
                variances.at_station[points.place],
            )
        few = len(x) * (1 + 2 * len(self.model.fade)) <= _MOST_EXACT_VALUES and len(points.places) <= _MOST_EXACT_PLACES
        field = (self._drawn_variance if few or self.domain.covariates else self._tabled_variance)(
            self.posterior, points
        )
        # A lattice repeats its edge, and so would its draws. Out there the field is as unknown as it is variable.
        beyond = (np.abs(points.places[:, :2]).max(1) > 1)[points.place]
        if beyond.any():
            field[beyond] -= 2 * np.expm1(-((self._remoteness(x[beyond], y[beyond]) / _FAR) ** 2))
        return field, self._noise_variance(), False

    @evaluating()
    def _drawn_variance(self, posterior: Posterior, points: PointSet) -> np.ndarray:
        total, model = np.zeros(len(points.times)), self.model
        for part in chunks(len(total), 1 + _MOST_EXACT_VALUES // (1 + 2 * len(model.fade))):
            (times, frame), (own, place) = (
                np.unique(z[part], return_inverse=True) for z in (points.times, points.place)
            )
            modes = model.modes(places := torch.tensor(points.places[own]))
            fitted = (model.dynamics(torch.tensor(times))[frame] * modes.T[place]).sum(1)
            for draw in range(len(posterior)):
                dynamics = posterior.dynamics(draw, model, torch.tensor(times)).float()
                drawn = modes + posterior.mode_deviations(draw)(places)
                total[part] += ((dynamics[frame] * drawn.T[place]).sum(1) - fitted).square().numpy()
        return total / len(posterior)

    def _tabled_variance(self, posterior: Posterior, points: PointSet) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        x, y = points.places.clip(-1, 1)[points.place].T
        times, rows, columns = axes = [
            _nodes(values, most) for values, most in zip((points.times, y, x), _TABLE_SHAPE, strict=True)
        ]
        domain = self.domain
        east, north = (
            np.interp(nodes, [-1, 1], edges) for nodes, edges in ((columns, domain.x_edges), (rows, domain.y_edges))
        )
        table = FieldFrames(self.model, MapGrid(domain, x=east, y=north), domain.unscale_time(times)).variance(
            posterior
        )
        where = [
            np.interp(at, nodes, np.arange(len(nodes))) for at, nodes in zip((points.times, y, x), axes, strict=True)
        ]
        return map_coordinates(table.numpy(), where, output=float, order=1, mode="nearest")

    def _noise_variance(self) -> float:
        """Of a fit that has one level of noise. An operator's noise is not that of a pixel."""
        data, transform = self.data, self.domain.value_transform
        if not isinstance(data, Samples):
            return 0.0
        stated = 0.0 if data.sigma is None else np.median(transform.forward_spread(data.value, data.sigma))
        misses = (transform.forward(data.value) - transform.forward(self.fitted)) / self.domain.value_scale
        sigma = self.notes.get("estimated_sigma", stated) / self.domain.value_scale
        return max(float(sigma) ** 2, float(np.mean(misses**2)))

    def _multiple(self, coverage: float, at_station: Any) -> Any:
        """How many standard deviations cover this share."""
        from scipy import special

        normal = float(special.ndtri((1 + coverage) / 2))
        if isinstance(self.posterior, KrigedPosterior):
            between, own = self.posterior.multiples, self.posterior.station_multiples
            factors = np.array([between if own is None else own, between]) / special.ndtri((1 + COVERAGES) / 2)
            return normal * np.where(at_station, *(np.interp(coverage, COVERAGES, each) for each in factors))
        return normal

    def _remoteness(self, x: np.ndarray, y: np.ndarray, beyond: float = 0.0) -> np.ndarray:
        """The distance to the nearest datum, in radii of the data. Up to `beyond`, a farther datum may be taken."""
        from scipy.spatial import KDTree

        domain, geographic = self.domain, self.domain.kind == "geographic"
        if not isinstance(self.data, Samples):
            return (np.maximum(np.abs(domain.scale_x(x)), np.abs(domain.scale_y(y))) - 1).clip(0)
        some = np.unique(
            (self.data.x + 1j * self.data.y)[np.random.default_rng(0).integers(len(self.data), size=20_000)]
        )
        known, wanted = embed(some.real, some.imag, geographic), embed(x, y, geographic)
        centre = known.mean(0)
        apart = np.linalg.norm(known - centre, axis=1)
        radius, distance = apart.max(), distances(known[apart.argmin(), None], wanted)[0]
        rest = distance > beyond * radius
        # A search from far away would visit the whole tree.
        distance[rest] = KDTree(known).query(wanted[rest], eps=0.2, distance_upper_bound=4 * radius or 1e-9)[0]
        return np.minimum(distance / (radius or 1), 4)


def _checked_points(
    domain: Domain, x: ArrayLike, y: ArrayLike, time: ArrayLike, covariates: Mapping[str, np.ndarray]
) -> list[np.ndarray]:
    """x, y, the times and then the covariates, all of one length."""
    others = {f"covariates[{name!r}]": values for name, values in covariates.items()}
    columns = {name: np.atleast_1d(as_numbers(name, values)) for name, values in ({"x": x, "y": y} | others).items()}
    for name, values in columns.items():
        if values.ndim != 1 or not values.size:
            raise InputError(
                f"{name} must be one number or a flat list of them, not an array of shape {values.shape}; "
                "for a grid, use movie"
            )
        require(name, values, np.isfinite(values), "finite")
    if domain.kind == "geographic":
        require("y", columns["y"], np.abs(columns["y"]) <= 90, "a latitude in degrees (x is the longitude)")
    if time is None or np.asarray(time := on_host(time)).dtype.kind in "mbc":
        raise InputError(f"time must hold {'dates' if domain.uses_datetimes else 'numbers'}, as the data's times do")
    columns = {"x": columns["x"], "y": columns["y"], "time": domain.parse_time(time)} | columns
    if len({len(values) for values in columns.values()} - {1}) > 1:
        lengths = ", ".join(f"{name} has {len(values):,}" for name, values in columns.items())
        what = "x, y, time and the covariates" if others else "x, y and time"
        raise InputError(f"{what} must have the same length, or be single values, but {lengths}")
    return [np.array(values) for values in np.broadcast_arrays(*columns.values())]


def _nodes(values: np.ndarray, most: int) -> np.ndarray:
    """The distinct values, or if they are many, `most` of them in proportion to their density."""
    nodes = np.unique(values)
    return nodes if len(nodes) <= most else nodes[np.linspace(0, len(nodes) - 1, most).round().astype(int)]


def _without_axis(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """To CF, the coordinates of scattered points are no axes."""
    return {name: value for name, value in attrs.items() if name != "axis"}
