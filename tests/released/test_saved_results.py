"""Results that release 9d82699 saved (format version 1) open whole. Never write these files again.

Each .npz holds what that release itself gave for the result of the same name, through `figures`.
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
    if result.posterior is not None:
        found |= {"std": result.std(times, npix=8), "draws": result.sample_movies(times, npix=4)}
    if result.gains is not None:
        found["gains"] = result.gains
    if result.holdout is not None:
        found |= {"held_out": result.holdout["prediction"], "held_out_rmse": result.holdout.attrs["rmse"]}
    return {name: np.asarray(values) for name, values in found.items()}


@pytest.mark.parametrize(
    ("name", "parts"), [("fast", {"std", "gains"}), ("paper", {"modes"}), ("sensors", {"std", "held_out"})]
)
def test_a_result_gives_what_its_release_gave(name, parts, tmp_path):
    result, expected = nd.open_result(HERE / f"version1_{name}.nc"), np.load(HERE / f"version1_{name}.npz")
    result.save(tmp_path / "again.nc")
    assert parts <= set(expected)
    for opened in (result, nd.open_result(tmp_path / "again.nc")):
        found = figures(opened)
        assert set(found) == set(expected)
        for key, values in expected.items():
            scale = np.abs(np.nan_to_num(values)).max(initial=0)
            np.testing.assert_allclose(found[key], values, rtol=0, atol=1e-5 * scale, err_msg=key)
        assert (opened.noise, opened.rivals) == (None, ())
