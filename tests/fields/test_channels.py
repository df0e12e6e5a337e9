"""Several variables, complex fields, covariates and the input's own grid."""

import numpy as np
import pytest
import xarray as xr

import ndmd_fast as nd
from ndmd_fast.data.raster import Raster
from ndmd_fast.fields.channels import shared_lines
from ndmd_fast.fields.holdout import hidden_samples
from ndmd_fast.inference.line_search import Lines
from ndmd_fast.subject import Options

TIME = np.arange(40.0)[:, None]
AXIS = np.linspace(0.2, 0.8, 5)


def fit(data, **options):
    return nd.fit(data, progress=False, **options)


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def wave(x, y, time):
    return np.exp(1j * (2 * x + y - 0.7 * time))


def flow(x, y, time):
    """Only v has the second line."""
    return {"u": wave(x, y, time).real, "v": 5 + 10 * wave(x, y, time).imag + 4 * np.cos(1.9 * time + y)}


@pytest.fixture(scope="module")
def wind():
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 30))
    value = {
        name: each + s * rng.normal(size=each.shape)
        for (name, each), s in zip(flow(x, y, TIME).items(), (0.05, 1), strict=True)
    }
    value["u"][:3], value["v"][5:, :6] = np.nan, np.nan
    return fit(nd.Samples(x=x, y=y, time=TIME, value=value, units={"u": "m/s", "v": "knots"}), holdout=0.2)


def test_variables_share_their_lines_and_keep_their_own_noise(wind):
    np.testing.assert_allclose(np.sort(wind.spectrum.omega), [0.7, 1.9], atol=0.005)
    weakest = wind.spectrum.amplitude.sel(mode=2)
    assert weakest.sel(variable="u") < 0.03 and abs(weakest.sel(variable="v") - 4 / 2**0.5) < 0.2
    for name, sigma in (("u", 0.05), ("v", 1)):
        own = wind.channel(name)
        assert 0.8 < np.median(own.noise.sigma) / sigma < 1.25
        assert (
            0.8 < own.holdout.attrs["rmse"] / sigma < 1.6
            and own.holdout.attrs["rmse"] == wind.holdout.attrs[f"{name}: rmse"]
        )
    assert np.array_equal(np.isnan(wind.prediction), np.isnan(wind.data.value))


def test_variables_lie_along_a_dimension_and_their_modes_give_the_movie(wind):
    movie, modes, spectrum = wind.movie(x=AXIS, y=AXIS), wind.modes(x=AXIS, y=AXIS), wind.spectrum
    assert movie.dims == ("variable", "time", "y", "x") and movie["variable"].values.tolist() == ["u", "v"]
    for name, truth in flow(AXIS, AXIS[:, None], TIME[..., None]).items():
        assert rms(movie.sel(variable=name).values - truth) < 0.06 * truth.std()
    total = modes.sel(mode=0) + 2 * (modes * np.exp((spectrum.alpha + 1j * spectrum.omega) * movie.time)).sum("mode")
    np.testing.assert_allclose(total.real.transpose(*movie.dims), movie, atol=1e-3)
    table = wind.predict(x=AXIS, y=AXIS[0], time=7.0)
    np.testing.assert_allclose(table.value, movie.sel(time=7.0, y=AXIS[0]), atol=1e-3)
    draws = (wind.sample_movies(x=AXIS, y=AXIS) - movie).values.reshape(2, -1)
    assert abs(np.corrcoef(draws)[0, 1]) < 0.2


def test_variables_are_saved_and_exported(wind, tmp_path):
    wind.save(tmp_path / "fit.nc")
    opened = nd.open_result(tmp_path / "fit.nc")
    xr.testing.assert_identical(opened.predict(x=AXIS, y=0.5, time=3.0), wind.predict(x=AXIS, y=0.5, time=3.0))
    xr.testing.assert_identical(opened.channel("v").holdout, wind.channel("v").holdout)
    opened.export_movie(tmp_path / "movie.nc", npix=4, std=True)
    stored = xr.load_dataset(tmp_path / "movie.nc")
    assert {name: each.units for name, each in stored.items()} == {
        "u": "m/s",
        "v": "knots",
        "u_std": "m/s",
        "v_std": "knots",
    }


def test_variables_have_as_many_modes_as_are_asked_for():
    rng = np.random.default_rng(1)
    x, y = rng.random((2, 12))
    value = {name: np.cumsum(rng.normal(size=(40, 1)), 0) * np.cos(k * x) for k, name in enumerate("abc")}
    value = {name: each + 0.1 * rng.normal(size=each.shape) for name, each in value.items()}
    assert fit(nd.Samples(x=x, y=y, time=TIME, value=value), modes=3).spectrum.sizes["mode"] == 3


def test_a_line_that_two_channels_find_counts_once():
    rough, fine = (
        Lines(np.array([5.1j, 9j]), np.array([0.1j, 0.1j])),
        Lines(np.array([5j, 5.05j]), np.array([0.01j] * 2)),
    )
    assert shared_lines([rough, fine], None).rates.tolist() == [9j, 5j, 5.05j]


def test_a_complex_field_gives_a_complex_movie(tmp_path):
    rng = np.random.default_rng(2)
    x, y = rng.random((2, 25))
    result = fit(
        nd.Samples(x=x, y=y, time=TIME, value=wave(x, y, TIME) + 0.05 * (rng.normal(size=(40, 25, 2)) @ [1, 1j]))
    )
    result.save(tmp_path / "fit.nc")
    opened = nd.open_result(tmp_path / "fit.nc")
    misses = opened.movie(x=AXIS, y=AXIS).values - wave(AXIS, AXIS[:, None], TIME[..., None])
    assert rms(misses) < 0.03 and 0.3 < rms(misses) / rms(opened.std(x=AXIS, y=AXIS).values) < 2
    assert rms(opened.prediction - opened.data.value) < 0.08 and opened.spectrum.sizes["mode"] == 1


def temperature(x, y, time, height_m):
    """The lapse rate changes with the season, and cold air pools in the valleys."""
    return np.cos(2 * x + 0.3 * time) + y - (5 + 3 * np.sin(0.5 * time)) * height_m / 1e3 - 3 * np.exp(-height_m / 400)


@pytest.fixture(scope="module")
def mountains():
    rng = np.random.default_rng(3)
    x, y, height_m = rng.random((3, 60)) * [[1], [1], [2000]]
    value = temperature(x, y, TIME, height_m) + 0.1 * rng.normal(size=(40, 60))
    return fit(nd.Samples(x=x, y=y, time=TIME, value=value, covariates={"height": height_m, "idle": rng.random(60)}))


def test_the_effect_of_a_covariate_may_bend_and_change_with_time(mountains, tmp_path):
    mountains.save(tmp_path / "fit.nc")
    opened, relief_m = nd.open_result(tmp_path / "fit.nc"), np.random.default_rng(4).uniform(100, 1900, (5, 5))
    where = {"x": AXIS, "y": AXIS, "covariates": {"height": relief_m, "idle": 0.5}}
    misses = opened.movie(**where).values - temperature(AXIS, AXIS[:, None], TIME[..., None], relief_m)
    assert rms(misses) < 0.1  # a line in the height would leave 0.3
    assert 0.3 < rms(misses) / rms(opened.std(**where).values) < 2
    assert 0.6 < rms(opened.sample_movies(**where).std("draw").values) / rms(opened.std(**where).values) < 1.5
    table = opened.predict(x=AXIS, y=AXIS[1], time=9.0, covariates={"height": relief_m[1], "idle": 0.5})
    np.testing.assert_allclose(table.value, opened.movie(9.0, **where)[0, 1], atol=1e-3)


def test_a_covariate_that_is_not_given_is_assumed_aloud(mountains):
    data = mountains.data
    with pytest.warns(UserWarning, match="'height' was not given, so it is interpolated"):
        table = mountains.predict(x=data.x, y=data.y, time=data.time)
    np.testing.assert_allclose(table.value, mountains.prediction, atol=1e-3)
    with pytest.warns(UserWarning, match="'idle' was not given"):
        assert "idle" in mountains.movie(0.0, 4, covariates={"height": 500}).comment


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda r: r.predict(x=AXIS, y=0, time=0, covariates={"height": [1, 2]}), "same length"),
        (lambda r: r.predict(x=0, y=0, time=0, covariates={"height": np.nan}), "finite"),
        (lambda r: r.movie(covariates={"depth": 1}), "no covariate 'depth'; it has height, idle"),
        (lambda r: r.movie(npix=4, covariates={"height": np.ones((3, 3))}), r"shape \(3, 3\)"),
        (lambda r: nd.Samples(x=AXIS, y=0, time=0, value=AXIS, covariates={"z": [1, 2]}), "'z'.* has shape"),
        (lambda r: nd.Samples(x=[0, 1], y=0, time=0, value=[1, 2], covariates={"z": [1, np.nan]}), "'z'.* finite"),
        (lambda r: fit(nd.Samples(x=AXIS, y=0, time=0, value=AXIS, covariates={"z": 3})), "'z' is 3 in every row"),
        (lambda r: nd.Samples(x=AXIS, y=0, time=0, value={"u": AXIS, "v": AXIS[1:]}), "one shape"),
        (lambda r: nd.Samples(x=AXIS, y=0, time=0, value={"u": AXIS, "v": np.nan * AXIS}), "'v' has no readings"),
    ],
)
def test_faults_are_named(mountains, call, cause):
    with pytest.raises(nd.InputError, match=cause):
        call(mountains)


@pytest.mark.parametrize("curved", [False, True])
def test_a_grid_keeps_its_names_and_its_land(curved, tmp_path):
    east, north, time = np.linspace(0, 1, 12), np.linspace(1, 0, 10), np.arange(9.0)
    x, y = np.meshgrid(east, north)
    x = x + 0.1 * y * curved
    mask = xr.DataArray(x + y < 1.6, {"row": ("row", north, {"units": "km"}), "column": east})
    raster = Raster(
        mask=mask,
        x=x if curved else east,
        y=y if curved else north,
        time=time,
        time_name="step",
        attrs={"sst": {"standard_name": "sea"}},
    )
    truth, sea = wave(x, y, time[:, None, None]).real, mask.values
    data = nd.Samples(x=x[sea], y=y[sea], time=time[:8, None], value=truth[:8, sea], name="sst", raster=raster)
    fit(data).save(tmp_path / "fit.nc")
    result = nd.open_result(tmp_path / "fit.nc")
    movie = result.movie()
    assert movie.dims == ("step", "row", "column") and movie.row.units == "km" and movie.standard_name == "sea"
    np.testing.assert_array_equal(movie.row, north)
    np.testing.assert_allclose(movie[:8], np.where(sea, truth, np.nan)[:8], atol=0.02)
    assert np.array_equal(np.isfinite(result.std(2.0)[0]), sea) and np.array_equal(np.isfinite(result.modes()[0]), sea)
    assert np.isfinite(result.movie(0.0, x=[0.1, 1], y=[1])).values.ravel().tolist() == [True, False]


def distance_to_the_rest(points, hidden):
    from scipy.spatial import KDTree

    return np.median(KDTree(points[~hidden]).query(points[hidden])[0])


@pytest.mark.parametrize("seed", range(3))
def test_a_cloudy_grid_is_held_out_under_clouds(seed):
    time, y, x = np.mgrid[:8, :40, :40]
    centres = np.random.default_rng(seed).uniform(8, 32, (2, 8, 1, 1))
    clear = np.hypot(x - centres[0], y - centres[1]) > 12
    data = nd.Samples(x=x[clear], y=y[clear], time=time[clear], value=x[clear])
    hidden = hidden_samples(data, Options(holdout=0.1, seed=seed))
    assert 0.08 < hidden.mean() < 0.11
    assert distance_to_the_rest(np.c_[data.x, data.y, 100 * data.time], hidden) > 2.5  # single pixels would give 1


@pytest.mark.parametrize("seed", range(3))
def test_a_track_is_held_out_in_stretches(seed):
    time = np.linspace(0, 1, 6000)
    points = np.c_[23.3 * time % 1, 0.5 + np.sin(110 * time) / 2, time]
    hidden = hidden_samples(
        nd.Samples(x=points[:, 0], y=points[:, 1], time=time, value=time), Options(holdout=0.1, seed=seed)
    )
    step = np.median(np.linalg.norm(np.diff(points, axis=0), axis=1))
    assert 0.03 < hidden.mean() < 0.2 and distance_to_the_rest(points, hidden) > 4 * step
