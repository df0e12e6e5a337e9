"""Ragged arrays, WRF, model calendars and other datasets that are no plain grid."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ndmd_fast as nd

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
STATIONS = {"lon": ("station", [5.0, 6, 7]), "lat": ("station", [50.0, 51, 52])}


def load(tmp_path, variables, **options):
    xr.Dataset(variables).to_netcdf(tmp_path / "data.nc", engine="scipy")
    return nd.load(tmp_path / "data.nc", **options)


@pytest.mark.parametrize(
    ("link", "x"),
    [
        (("station", [3, 0, 1], {"sample_dimension": "obs"}), [5, 5, 5, 7]),
        (("obs", [2, 0, 2, 1, -1], {"instance_dimension": "station"}), [7, 5, 7, 6]),
    ],
)
def test_ragged_arrays(tmp_path, link, x):
    readings = {"time": ("obs", np.arange(5.0)), "flow": ("obs", np.arange(1.0, 6))}
    data = load(tmp_path, STATIONS | readings | {"link": link})
    assert_array_equal([data.x, data.value], [x, [1, 2, 3, 4]])
    with pytest.raises(nd.InputError, match="'link'"):
        load(tmp_path, STATIONS | readings | {"link": (link[0], np.add(link[1], 7), link[2])})


def test_series_of_profiles(tmp_path):
    profiles = {"size": ("profile", [2, 2], {"sample_dimension": "obs"}), "time": ("profile", [0.0, 1])}
    profiles["which"] = ("profile", [0, 2], {"instance_dimension": "station"})
    readings = {"z": ("obs", [0.0, 10, 0, 10], {"positive": "down"}), "temp": ("obs", [9.0, 4, 8, 3])}
    assert list(load(tmp_path, STATIONS | profiles | readings).covariates["z"]) == [0, 10, 0, 10]
    with pytest.raises(nd.InputError, match="where='z=0"):
        load(tmp_path, STATIONS | profiles | readings, covariates=[])
    data = load(tmp_path, STATIONS | profiles | readings, where="z=10")
    assert_array_equal([data.x, data.time, data.value], [[5, 7], [0, 1], [4, 3]])


def wrf(own_positions):
    def on(rows, columns):
        dims = ("Time", "south_north" + "_stag" * (rows == 3), "west_east" + "_stag" * (columns == 4))
        return dims, *np.meshgrid([0, 0], np.arange(rows) - rows / 2, np.arange(columns) - columns / 2, indexing="ij")[
            1:
        ]

    variables = {"Times": ("Time", [b"2020-01-31_18:00:00", b"2020-02-01_00:00:00"])}
    variables["XTIME"] = ("Time", [0.0, 360], {"units": "minutes since 2020-01-31 18:00:00"})
    for ending, name, (dims, lat, lon) in (("", "T2", on(2, 3)), ("_U", "U", on(2, 4)), ("_V", "V", on(3, 3))):
        variables[name] = (dims, lat if name == "V" else lon)
        if own_positions or not ending:
            variables[f"XLONG{ending}"] = (dims, lon, {"units": "degree_east"})
            variables[f"XLAT{ending}"] = (dims, lat, {"units": "degree_north"})
    return variables


@pytest.mark.parametrize("own_positions", [True, False])
def test_wrf(tmp_path, own_positions):
    with pytest.raises(nd.InputError, match="could each be the value"):
        load(tmp_path, wrf(own_positions))
    for value, rows in (("T2", 12), ("U", 16 if own_positions else 12)):
        data = load(tmp_path, wrf(own_positions), value=value)
        assert (len(data), str(data.time[-1])[:13]) == (rows, "2020-02-01T00")
        assert_allclose(data.value, data.x)
    speed = load(tmp_path, wrf(own_positions), value="U,V", speed=True)
    assert_allclose(speed.value, np.hypot(speed.x, speed.y))


def model_run(calendar, start, periods, freq="D"):
    time = xr.date_range(start, periods=periods, freq=freq, calendar=calendar, use_cftime=True)
    return xr.DataArray(np.ones((periods, 1, 1)), {"time": time, "y": [0.0], "x": [0.0]}, name="u")


@pytest.mark.parametrize(
    ("calendar", "start"), [("noleap", "2004-02-25"), ("360_day", "2004-03-25"), ("360_day", "2003-02-25")]
)
def test_a_models_days_stay_even(calendar, start):
    with pytest.warns(UserWarning, match="calendar"):
        steps = np.diff(nd.load(model_run(calendar, start, 10)).time)
    assert_array_equal(steps / (np.timedelta64(1, "D") if steps.dtype.kind == "m" else 1), 1)


def test_and_so_they_do_across_files_and_from_a_start():
    run = model_run("noleap", "2004-02-25", 10)
    with pytest.warns(UserWarning, match="differ from the file's by up to 1 days"):
        assert_array_equal(np.diff(nd.load([run[:4], run[4:]]).time), np.timedelta64(1, "D"))
    assert nd.load(run, start="2004-03-02").time[0] == np.datetime64("2004-03-02")


def test_monthly_means_keep_their_dates():
    assert nd.load(model_run("360_day", "2000-01-01", 241, "MS")).time[-1] == np.datetime64("2020-01-01")


@pytest.mark.parametrize("axis", ["x", "depth", "lon"])
def test_a_field_on_a_line(axis):
    data = nd.load(xr.DataArray(np.arange(6.0).reshape(3, 2), {axis: [1.0, 2, 4], "time": [0, 1]}, name="u"))
    assert_array_equal([data.x, data.y, data.value], [[1, 2, 4] * 2, [0] * 6, [0, 2, 4, 1, 3, 5]])
    assert (data.x_name, data.geographic) == (axis, False)


def test_stations_without_positions_are_no_line():
    with pytest.raises(nd.InputError, match="nothing is named like longitude"):
        nd.load(xr.DataArray(np.ones((3, 2)), {"station": [1, 2, 4], "time": [0, 1]}, name="u"))


def test_a_complex_field_is_refused_as_complex():
    with pytest.raises(nd.InputError, match="'u' is complex"):
        nd.load(xr.DataArray(np.full((1, 2, 2), 1j), dims=("time", "y", "x"), name="u"))


@pytest.mark.parametrize(("fill", "attrs"), [(-9999, {}), (32767, {"scale_factor": 0.01, "add_offset": 270.0})])
def test_undeclared_fill_values(tmp_path, fill, attrs):
    variables = {"temp": (("time", "y", "x"), np.array([[[10, 12], [fill, 15]]], "i2"), attrs)}
    with pytest.warns(UserWarning, match=f"took {fill} in"):
        assert len(load(tmp_path, variables)) == 3
    assert len(load(tmp_path, variables, missing="none")) == 4


def test_t_beside_a_time_is_a_temperature(tmp_path):
    reports = {name: ("report", [1.0, 2]) for name in ("lon", "lat", "time", "T", "TD")}
    with pytest.raises(nd.InputError, match="T, TD could each be the value"):
        load(tmp_path, reports)
