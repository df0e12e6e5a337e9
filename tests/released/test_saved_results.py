"""Results that a release saved open whole. Never write these files again.

Each .npz holds what that release itself gave for the result of the same name: through `figures` for format version 1,
and through `version2_figures` and `version3_figures` for the later ones, which keep only a few draws, to be small.
"""

from pathlib import Path

import numpy as np
import pytest

import ndmd_fast as nd

HERE = Path(__file__).parent


def figures(result):
    times = result.times[[0, -1]]
    times = np.append(times, times[1] + (times[1] - times[0]) / 2)
    found = {"movie": result.movie(times, npix=8), "modes": result.modes(npix=8), "chi2": result.chi2}
    found |= {"prediction": result.prediction, **{name: result.spectrum[name] for name in result.spectrum.data_vars}}
    del found["alpha_error"]  # new since format 2
    if result.posterior is not None:
        found |= {"std": result.std(times, npix=8), "draws": result.sample_movies(times, npix=4)}
    if result.gains is not None:
        found["gains"] = result.gains
    if result.holdout is not None:
        found |= {"held_out": result.holdout["prediction"], "held_out_rmse": result.holdout.attrs["rmse"]}
    return {name: np.asarray(values) for name, values in found.items()}


def version2_figures(result):
    found, times = figures(result), result.times[[0, -1]]
    if result.noise is not None:
        found |= {f"noise_{name}": values for name, values in result.noise.items() if values.dtype.kind == "f"}
    for number, rival in enumerate(result.rivals):
        found[f"rival_{number}"] = rival.movie(times, npix=8)
    if result.polarisation is not None:
        for name in "QU":
            found |= {name: result.movie(times, npix=8, stokes=name), f"{name}_std": result.std(times, 8, stokes=name)}
    if isinstance(result.data, nd.Samples):
        predicted = result.predict(x=[0.2, 0.7], y=[0.4, 0.1], time=times)
        found |= {f"predicted_{name}": predicted[name] for name in ("value", "std", "low", "high")}
    return {name: np.asarray(values) for name, values in found.items()}


def version3_figures(result):
    found = version2_figures(result) | {"alpha_error": result.spectrum["alpha_error"]}
    if result.leakage is not None:
        found |= {"leakage": result.leakage.to_dataarray(), "calibrated": result.calibrated().rl}
    if getattr(result.data, "raster", None):
        found |= {"own_grid": (movie := result.movie()), **{f"own_{dim}": movie[dim] for dim in movie.dims}}
    if result.domain.covariates:
        found["high"] = result.movie(result.times[0], 4, covariates={"height": 0.9})
    return {name: np.asarray(values) for name, values in found.items()}


def opened_and_checked(stem, describe, parts, folder):
    """The stored result, and the same after it is saved anew."""
    result, expected = nd.open_result(HERE / f"{stem}.nc"), np.load(HERE / f"{stem}.npz")
    result.save(folder / "again.nc")
    assert parts <= set(expected)
    both = result, nd.open_result(folder / "again.nc")
    for found in map(describe, both):
        assert set(found) == set(expected)
        for key, values in expected.items():
            scale = np.abs(np.nan_to_num(values)).max(initial=0)
            np.testing.assert_allclose(found[key], values, rtol=0, atol=1e-5 * scale, err_msg=key)
    return both


@pytest.mark.parametrize(
    ("name", "parts"), [("fast", {"std", "gains"}), ("paper", {"modes"}), ("sensors", {"std", "held_out"})]
)
def test_a_version_1_result_gives_what_its_release_gave(name, parts, tmp_path):
    for opened in opened_and_checked(f"version1_{name}", figures, parts, tmp_path):
        assert (opened.noise, opened.rivals) == (None, ())


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("rivals", {"std", "gains", "rival_0", "noise_sigma_scale"}),
        ("polarised", {"Q", "U_std"}),
        ("neural", {"modes"}),
        ("jet", {"std", "gains"}),
        ("network", {"std", "held_out", "predicted_high"}),
        ("scattered", {"std", "predicted_high"}),
        ("operator", {"std"}),
    ],
)
def test_a_version_2_result_gives_what_its_release_gave(name, parts, tmp_path):
    opened_and_checked(f"version2_{name}", version2_figures, parts, tmp_path)


@pytest.mark.filterwarnings("ignore:.*was not given")
@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("polarised", {"Q", "U_std", "leakage", "gains"}),
        ("movie", {"std", "draws"}),
        ("jet", {"std", "gains"}),
        ("vector", {"high", "held_out", "predicted_high", "noise_sigma"}),
        ("grid", {"high", "own_grid", "own_north", "std"}),
        ("complex", {"std"}),
    ],
)
def test_a_version_3_result_gives_what_its_release_gave(name, parts, tmp_path):
    opened_and_checked(f"version3_{name}", version3_figures, parts, tmp_path)
