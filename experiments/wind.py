"""ERA5 wind speed from stations at two densities: a week assimilated, and 5 h forecast.

For the paper's case give its North America file (hourly u10 and v10 from 1 April 2025) and a station list, with
--paper. Without a list, stations are scattered at random. ERA5: Copernicus Climate Change Service, ECMWF.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from harness import figures, methods
from harness.problem import Problem
from harness.run import Run, command_line
from harness.scoring import compare

import ndmd_fast as nd
from ndmd_fast import analysis

FORECAST_HOURS = 5
DAILY_DROPOUT = 0.1


def main(argv: list[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--era5", type=Path, help="NetCDF file with hourly u10 and v10")
    parser.add_argument("--stations", type=Path, help="CSV file with columns for latitude and longitude")
    arguments = parser.parse_args(argv)
    with Run(arguments) as run:
        if era5 := run.public_data("--era5", arguments.era5, "era5/wind_bechevinski_2019-10-01.nc"):
            assimilate(run, wind_speed(era5, hours=run.pick(24, 168, 168)), arguments.stations)


def assimilate(run: Run, truth: xr.DataArray, stations: Path | None) -> None:
    # The default counts are the paper's other pair of densities, 10 % and 1 % of the small file's grid.
    counts = run.pick((40,), (140, 14), (5000, 500))
    sites = station_sites(truth, max(counts), stations)

    rows = []
    for count in counts:
        problem = read_stations(truth, sites[:count])
        spline = run.tune(methods.SPLINE, problem)
        dmds = [method.using(**spline.settings) for method in (methods.DMD, methods.OPTIMISED_DMD)]
        networks = [methods.network(run, backbone, sky=False, bandwidth=1) for backbone in ("MLP", "SIREN")]
        rivals = [methods.paper_recipe(run, sky=False), *networks, methods.THREE_D_VAR, *dmds]
        entrants = [methods.FAST, methods.neural_recipe(run), spline, *(run.tune(method, problem) for method in rivals)]
        scores, movies = compare(run, [*entrants, methods.PERSISTENCE], problem)
        rows += scores
        run.figure(f"wind_{count}_frames", figures.frames(problem, movies))
        figure, ((ax,),) = figures.panels(1, 1, 7, 3.5, problem.name)
        figures.over_time(
            ax, problem, {name: analysis.rmse(m, truth) for name, m in movies.items()}, "RMSE (m/s)", "linear"
        )
        run.figure(f"wind_{count}_errors", figure)
    run.table("wind", rows)


def wind_speed(path: Path, hours: int) -> xr.DataArray:
    with xr.open_dataset(path) as era5:
        if not {"u10", "v10"} <= set(era5) or era5.u10.ndim != 3 or len(era5.u10) < hours + FORECAST_HOURS:
            raise nd.InputError(
                f"{path} must hold u10 and v10 (time, latitude, longitude) for {hours + FORECAST_HOURS} h"
            )
        u, v = (era5[name][: hours + FORECAST_HOURS].reset_coords(drop=True) for name in ("u10", "v10"))
        speed = np.hypot(u, v).rename(dict(zip(u.dims, ("time", "y", "x"), strict=True)))
    return speed.assign_coords(x=np.unwrap(speed.x.values.astype(float), period=360), y=speed.y.values.astype(float))


def station_sites(truth: xr.DataArray, count: int, path: Path | None) -> np.ndarray:
    """Up to `count` pairs (longitude, latitude) inside the grid, in random order."""
    rng = np.random.default_rng(0)
    low, high = np.array([[truth.x.min(), truth.y.min()], [truth.x.max(), truth.y.max()]])
    if path is None:
        return rng.uniform(low, high, (count, 2))
    table = pd.read_csv(path).rename(columns=lambda name: name.strip().lower()[:3])
    if not {"lon", "lat"} <= set(table):
        raise nd.InputError(f"{path} needs columns named lat and lon, or latitude and longitude")
    sites = np.c_[(table["lon"] - low[0]) % 360 + low[0], table["lat"]]
    sites = np.unique(sites[((sites >= low) & (sites <= high)).all(1)], axis=0)
    if len(sites) < 8:
        raise nd.InputError(
            f"only {len(sites)} stations of {path} lie inside the ERA5 grid; give a list that matches it"
        )
    return rng.permutation(sites)[:count]


def read_stations(truth: xr.DataArray, sites: np.ndarray) -> Problem:
    """Bilinear readings without noise, as in the paper. Each station is silent on some days."""
    hours = len(truth) - FORECAST_HOURS
    x, y = (xr.DataArray(column, dims="station") for column in sites.T)
    values = truth[:hours].interp(x=x, y=y).values
    awake = np.random.default_rng(0).random((hours // 24 + 1, len(sites))) > DAILY_DROPOUT
    hour, site = np.nonzero(awake[np.arange(hours) // 24])
    data = nd.Samples(
        x=sites[site, 0], y=sites[site, 1], time=truth.time.values[hour], value=values[hour, site], geographic=True
    )
    return Problem(f"ERA5 wind, {len(sites)} stations", data, truth, hours)


if __name__ == "__main__":
    main()
