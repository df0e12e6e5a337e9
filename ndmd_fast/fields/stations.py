"""Run the tabular search on a network of stations, and say what it found of them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from ndmd_fast.fields.outcome import NO_BETTER_THAN_CONSTANT, FieldStart, LearntNoise, mode_counts
from ndmd_fast.fields.tabulation import Tabulation
from ndmd_fast.inference.kriging.modes import KrigedModes
from ndmd_fast.inference.line_search import Lines
from ndmd_fast.inference.table.search import Solution, search
from ndmd_fast.inference.table.to_model import Findings, to_model
from ndmd_fast.model import Domain
from ndmd_fast.priors.covariance import Terrain
from ndmd_fast.subject import Options
from ndmd_fast.training import Progress

_TYPICAL_ROUNDS = 20
_MANY_OUTLIERS = 0.05


def fit_stations(
    tabulation: Tabulation, domain: Domain, options: Options, progress: Progress, lines: Lines | None
) -> FieldStart:
    """The posterior mean as a model, which needs no training. Any `lines` are taken as given."""
    table = tabulation.table

    def make_modes(metric: np.ndarray, terrain: Terrain | None, **arrays: np.ndarray) -> KrigedModes:
        edges = np.array([domain.x_edges, domain.y_edges])
        box = [*edges.mean(1).tolist(), *(np.diff(edges)[:, 0] / 2).tolist()]
        return KrigedModes.from_arrays(
            box,
            domain.kind == "geographic",
            terrain,
            origin=tabulation.origin,
            metric=np.r_[tabulation.axes @ metric[:3], metric[3:]],
            **arrays,
        )

    def finish(solution: Solution, draws: int, advance: Callable[[], None] = lambda: None) -> FieldStart:
        found = to_model(solution, make_modes, options.modes, draws, options.seed, advance)
        outliers = found.outliers[tabulation.row, tabulation.station]
        variance = float(np.median(found.noise)) + tabulation.repeatability
        return FieldStart(
            model=found.model,
            likelihood=None,
            domain=domain,
            posterior=found.posterior,
            lines=Lines(solution.basis.lines, solution.rate_errors),
            warnings=_warnings(tabulation, found, outliers),
            notes={"layout": "sites", **mode_counts(found.model, solution.basis.lines)}
            | {"stations": len(found.noise), "wild_readings": int(outliers.sum()), "terrain": found.terrain}
            | {"kriging_share": solution.blend.kriging_share},
            noise=LearntNoise(
                variance, outliers, partial(xr.Dataset, _noise_columns(tabulation, found, outliers, domain))
            ),
        )

    def report(solution: Solution, misfit: float) -> None:
        progress.advance(chi2=misfit)
        progress.offer(lambda: finish(solution, 0))

    progress.stage("search", _TYPICAL_ROUNDS)
    arrays = progress.remember(
        "search", lambda: search(table, modes=options.modes, seed=options.seed, report=report, lines=lines).to_arrays()
    )
    solution = Solution.from_arrays(arrays, table)
    progress.offer(lambda: finish(solution, 0))
    progress.stage("map", 1 + len(table.places) // 64)
    return finish(solution, options.recipe.posterior_draws, progress.advance)


def _warnings(tabulation: Tabulation, found: Findings, outliers: np.ndarray) -> tuple[str, ...]:
    warnings, values = [], tabulation.table.values
    if not found.converged:
        warnings.append(
            "The solver did not converge, so long gaps may be filled poorly. "
            "If the data are all but free of noise, give them a small sigma."
        )
    if len(outliers) >= 240 and found.unexplained > 0.9 * np.nanvar(np.where(found.outliers, np.nan, values)):
        warnings.append(NO_BETTER_THAN_CONSTANT)
    if outliers.mean() > _MANY_OUTLIERS:
        warnings.append(
            f"{outliers.mean():.0%} of the readings are far from all that surround them, and were given little weight. "
            "Look for missing-value codes and faulty stations; result.noise counts them for each station."
        )
    return tuple(warnings)


def _noise_columns(tabulation: Tabulation, found: Findings, outliers: np.ndarray, domain: Domain) -> dict[str, tuple]:
    units = {"units": domain.units} if domain.units and domain.transform is None else {}
    columns = {
        "x": (tabulation.x, {"long_name": domain.x_name}),
        "y": (tabulation.y, {"long_name": domain.y_name}),
        "offset": (domain.value_scale * found.offsets, {"long_name": "lasting offset from the field around"} | units),
        "sigma": (
            domain.value_scale * np.sqrt(found.noise + tabulation.repeatability),
            {"long_name": "standard deviation of a reading"} | units,
        ),
        "readings": (np.bincount(tabulation.station), {"long_name": "number of readings"}),
        "wild": (np.bincount(tabulation.station, outliers).astype(int), {"long_name": "readings given little weight"}),
    }
    return {name: ("station", values, attrs) for name, (values, attrs) in columns.items()}
