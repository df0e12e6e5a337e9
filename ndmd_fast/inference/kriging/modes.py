"""Modes that are held at the stations, and kriged to any other place."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.inference.kriging.patches import Patch, Patches
from ndmd_fast.inference.kriging.variogram import UNKNOWN_MEAN, Variogram
from ndmd_fast.model.modes import ModeField
from ndmd_fast.model.threads import one_blas_thread
from ndmd_fast.priors.covariance import COMMON, KERNELS, SAME_PLACE, BandCovariance, Terrain, distances, embed

_KERNELS_AT_ONCE = 1 << 16  # so that they stay in the cache
_TILE_ERROR = 0.005  # of the noise
_CLOSE_VARIANCE = 0.25  # Only results of format 2 have a `close_share`.


def close_covariance(covariance: BandCovariance) -> BandCovariance:
    """With less of each station's own variance, so that kriging follows the nearest stations more closely."""
    return replace(covariance, levels=_CLOSE_VARIANCE * covariance.levels, noise=_CLOSE_VARIANCE * covariance.noise)


@dataclass(frozen=True, eq=False)
class Places:
    """Points as the covariance sees them, and the station that stands on each, or −1."""

    positions: np.ndarray
    station: np.ndarray

    def __len__(self) -> int:
        return len(self.station)

    def take(self, rows: np.ndarray) -> "Places":
        return Places(self.positions[rows], self.station[rows])


class Expansion:
    """Within one patch, each row of the modes is a weighted sum of kernels about the stations: a `tiles.Summand`."""

    def __init__(self, modes: "KrigedModes", patch: Patch, values: np.ndarray | None = None) -> None:
        """Other `values` (C, P) than the modes' own are kriged by the learnt prior alone."""
        blended = values is None
        layers = modes.array("values") if values is None else values[None]
        self.patch, self.covariance = patch, modes.covariance.take(patch.members)
        self._member = np.full(layers.shape[2] + 1, -1)
        self._member[patch.members] = np.arange(len(patch.members))
        bands, (rows, *plain) = modes.array("bands"), layers[..., patch.members].astype(float)
        duals = _duals(self.covariance, bands, rows)
        self.weights = learnt = _weights(self.covariance, bands, duals)  # (C, F)
        self.own = self.covariance.local[bands] * duals  # (C, P): what a station adds at its very place
        if blended and (terrain := modes.terrain):
            self.weights = _terrain_weights(terrain, self.covariance, bands, rows, modes.close_share)
        elif blended and modes.close_share:
            self.weights = _close_weights(self.covariance, bands, rows, duals, modes.close_share)
        self._variogram = None
        if plain:
            share, *variogram = modes.array("plain").tolist()
            self._variogram, self._unstretch = Variogram(*variogram), modes.array("unstretch")
            duals = np.linalg.solve(self._variogram.matrix(self.covariance.positions @ self._unstretch), plain[0].T).T
            self.weights = np.c_[(1 - share) * self.weights, share * duals]
            self.weights[:, learnt.shape[1] - 1] += share * UNKNOWN_MEAN * duals.sum(1)
        if self.weights is not learnt:
            # A station's own record is best told by the prior, so the blend is undone at its very place.
            change = self.weights.copy()
            change[:, : learnt.shape[1]] -= learnt
            self.own -= change @ self.features(self.covariance.positions).T
        mixing = modes.array("mixing")
        for part in (self.weights, self.own):
            part[: len(mixing)] = mixing @ part[: len(mixing)]

    def features(self, positions: np.ndarray, dtype: type = float, near: np.ndarray | None = None) -> np.ndarray:
        """(n, F); or with a mask `near` of the members, only the `columns` that belong to those."""
        covariance = self.covariance if near is None else self.covariance.take(near)
        features: list[np.ndarray] = [*covariance.kernels(positions, dtype)]
        if near is None:
            features.append(np.ones((len(positions), 1), dtype))
        if self._variogram is not None:
            distance = distances(positions @ self._unstretch, covariance.positions @ self._unstretch)
            features.append(self._variogram.correlation(distance.astype(dtype, copy=False)))
        return np.concatenate(features, axis=1)

    def terms(self, positions: np.ndarray) -> np.ndarray:
        return self.features(positions)

    def bears(self, terms: np.ndarray, errors: np.ndarray) -> bool:
        worst = np.square(errors @ self._projections).sum(1).max()
        return bool(worst < _TILE_ERROR**2 * np.median(self.covariance.noise))

    @cached_property
    def _projections(self) -> np.ndarray:
        """(F, 8) random sums of the rows, whose norm is about the field's root mean square over time."""
        return self.weights.T @ np.random.default_rng(0).normal(size=(len(self.weights), 8)) / 2

    def columns(self, near: np.ndarray) -> np.ndarray:
        """(F,) which features belong to the members in this mask."""
        return np.concatenate([*[near] * len(self.covariance.lengths), [False], near])[: self.weights.shape[1]]

    def members_at(self, places: Places) -> np.ndarray:
        return self._member[places.station]

    def rows(self, places: Places) -> np.ndarray:
        """(C, n)"""
        rows, member = self.weights @ self.features(places.positions).T, self.members_at(places)
        rows[:, member >= 0] += self.own[:, member[member >= 0]]
        return rows


def _duals(covariance: BandCovariance, bands: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each row of `values` (C, P) times the precision of its band."""
    duals = np.empty_like(values)
    for band, matrix in enumerate(covariance.matrices()):
        duals[bands == band] = np.linalg.solve(matrix, values[bands == band].T).T
    return duals


def _weights(covariance: BandCovariance, bands: np.ndarray, duals: np.ndarray) -> np.ndarray:
    """(C, kernels × P + 1) of the kernels about each station, and of a constant."""
    amplitudes = covariance.amplitudes[bands]
    kernels = (amplitudes[:, KERNELS, None] * duals[:, None]).reshape(len(duals), -1)
    return np.c_[kernels, amplitudes[:, COMMON] * duals.sum(1)]


def _close_weights(
    covariance: BandCovariance, bands: np.ndarray, values: np.ndarray, duals: np.ndarray, share: float
) -> np.ndarray:
    """As `_weights`, with a `share` of the map that `close_covariance` gives."""
    return _weights(covariance, bands, duals + share * (_duals(close_covariance(covariance), bands, values) - duals))


def _terrain_weights(
    terrain: Terrain, covariance: BandCovariance, bands: np.ndarray, values: np.ndarray, close_share: float
) -> np.ndarray:
    """As `_close_weights`, of what the terrain leaves of the values; and then with the terrain's own map added."""
    courses = np.empty((len(values), len(terrain.patterns)))
    for band, reader in enumerate(terrain.readers):
        courses[bands == band] = values[bands == band] @ reader
    covariance, rest = replace(covariance, amplitudes=terrain.amplitudes), values - courses @ terrain.patterns
    weights, stations = (
        _close_weights(covariance, bands, rest, _duals(covariance, bands, rest), close_share),
        rest.shape[1],
    )
    weights[:, np.r_[terrain.KERNEL * stations + np.arange(stations), -1]] += courses @ terrain.weights
    return weights


class KrigedModes(ModeField):
    """One layer of radial features. Its read-out follows from the rows' `values` at the stations and their covariance.

    Row j has the covariance of band `bands[j]`. The first rows are kriged as coefficients of orthonormal functions,
    which `mixing` then turns into the static mode and the lines. Between the stations, any `terrain` is mapped apart,
    and `close_share` of the rest is mapped with `close_covariance`. A second layer of values, if there is one, is
    mapped by ordinary kriging and blended in: `plain` holds its share and its variogram. This runs on the host,
    untrained.
    """

    has_edges = False

    def __init__(
        self,
        shape: Sequence[int],
        sharp: int,
        bands: int,
        box: Sequence[float],
        geographic: bool,
        close_share: float = 0.0,
        patterns: Sequence[int] = (),
        effects: int = 0,
    ):
        """`shape` is that of `values`, and `patterns` that of the terrain's, which needs a network of one patch.

        `box` is the user's x and y at the model's origin, and then their scales.
        """
        super().__init__()
        self.config = {"shape": list(shape), "sharp": sharp, "bands": bands, "box": list(box), "geographic": geographic}
        self.config["close_share"] = self.close_share = float(close_share)
        self.config["effects"], (_, rows, stations) = effects, shape
        axes, kernels = 3 + effects, 3 + bool(effects)
        self._box, self._geographic = np.array(box), geographic
        self.register_buffer("values", torch.zeros(*shape, dtype=torch.float32))
        self.register_buffer("bands", torch.zeros(rows, dtype=torch.int32))
        shapes = {"mixing": (sharp, sharp), "origin": (3,), "metric": (axes, axes), "positions": (stations, axes)}
        shapes |= {
            "lengths": (kernels,),
            "amplitudes": (bands, kernels + 2),
            "levels": (2, stations),
            "noise": (stations,),
        }
        if patterns:
            self.config["patterns"], count = list(patterns), patterns[0]
            shapes |= {"terrain_patterns": (count, stations), "terrain_weights": (count, stations + 1)}
            shapes |= {"terrain_readers": (bands, stations, count), "terrain_amplitudes": shapes["amplitudes"]}
        for name, size in (shapes | {"plain": (4,), "unstretch": (axes, axes)}).items():
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64))

    @classmethod
    def from_arrays(
        cls, box: Sequence[float], geographic: bool, terrain: Terrain | None, **arrays: np.ndarray
    ) -> "KrigedModes":
        """The arrays are the buffers: `origin` and `metric` take embedded places to the covariance's `positions`."""
        sizes = arrays["values"].shape, len(arrays["mixing"]), len(arrays["amplitudes"])
        modes = cls(*sizes, box, geographic, 0.0, terrain.patterns.shape if terrain else (), len(arrays["metric"]) - 3)
        if terrain:
            arrays |= {f"terrain_{name}": array for name, array in vars(terrain).items()}
        modes.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})
        return modes

    def array(self, name: str) -> np.ndarray:
        return self.get_buffer(name).numpy(force=True)

    @property
    def covariance(self) -> BandCovariance:
        return BandCovariance(*map(self.array, ("positions", "lengths", "amplitudes", "levels", "noise")))

    @property
    def terrain(self) -> Terrain | None:
        if "patterns" not in self.config:
            return None
        return Terrain(*(self.array(f"terrain_{field.name}") for field in fields(Terrain)))

    @cached_property
    def patches(self) -> Patches:
        return Patches(self.array("positions"))

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The covariance's positions (n, 3 + F) of points (n, 2 + F) in the model's coordinates."""
        x, y = (self._box[:2] + points[:, :2] * self._box[2:]).T
        return np.c_[embed(x, y, self._geographic) - self.array("origin"), points[:, 2:]] @ self.array("metric")

    def place(self, points: np.ndarray) -> Places:
        from scipy.spatial import KDTree

        positions = self.locate(points)
        distance, station = KDTree(self.array("positions")).query(positions, distance_upper_bound=SAME_PLACE)
        return Places(positions, np.where(np.isfinite(distance), station, -1))

    def expansions(
        self, places: Places, values: np.ndarray | None = None
    ) -> Iterator[tuple[Expansion, np.ndarray, np.ndarray]]:
        """Each patch's expansion, the places that it reaches, and its weight at them."""
        for patch, reached, weights in self.patches.blend(places.positions):
            yield Expansion(self, patch, values), reached, weights

    @one_blas_thread()
    def krige(self, places: Places, values: np.ndarray | None = None) -> np.ndarray:
        """The rows (C, n), or those that other `values` at the stations would give."""
        rows = np.zeros((len(places), len(self.array("bands"))), np.float32)
        for expansion, reached, weights in self.expansions(places, values):
            for part in chunks(len(reached), min(places_at_once(expansion.patch), 1 + 2**22 // rows.shape[1])):
                rows[reached[part]] += (expansion.rows(places.take(reached[part])) * weights[part]).T
        return rows.T

    def forward(self, points: Tensor) -> Tensor:
        rows = self.krige(self.place(points.numpy(force=True).astype(float)))
        return torch.from_numpy(np.ascontiguousarray(rows)).to(points.device)


def places_at_once(patch: Patch) -> int:
    return _KERNELS_AT_ONCE // len(patch.members)


def chunks(count: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, count, size))
