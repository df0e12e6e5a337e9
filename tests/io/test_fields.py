"""Covariates, several variables, masks and complex values, from tables and grids alike."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ndmd_fast as nd

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
TIMES = pd.date_range("2024-01-01", periods=4)
LAND = np.add.outer(np.arange(8), np.arange(10)) > 11


def table(**columns):
    return pd.DataFrame({"lon": [7, 8, 9.0], "lat": [50, 51, 52.0], "time": 0.0} | columns)


def grid(values=None, name="sst", **attrs):
    values = 280 + np.random.default_rng(0).random((4, 8, 10)) if values is None else values
    axes = {"date": TIMES, "lat": ("lat", 40.0 - np.arange(8), {"bounds": "lat_bnds", "long_name": "north"})}
    return xr.DataArray(values, axes | {"lon": np.arange(10.0)}, ("date", "lat", "lon"), name, attrs).to_dataset()


@pytest.mark.parametrize(
    ("label", "name", "units"),
    [
        ("elevation (m)", "elevation", "m"),
        ("ELEV_FT", "ELEV_FT", "FT"),
        ("depth", "depth", ""),
        ("p (dbar)", "p", "dbar"),
    ],
)
def test_a_height_or_a_depth_is_a_covariate(label, name, units):
    frame = table(temp=[1, 2, 3], **{label: [10, 20, 40]})
    data = nd.load(frame)
    assert (data.name, data.covariate_units, list(data.covariates[name])) == ("temp", {name: units}, [10, 20, 40])
    assert not nd.load(frame, covariates=[]).covariates and not nd.load(frame.assign(**{label: 5})).covariates


@pytest.mark.parametrize("label", ["wave_height (m)", "snow_depth", "elevation (deg)", "pressure (hPa)", "level"])
def test_other_readings_are_covariates_only_by_name(label):
    frame = table(temp=[1, 2, 3], **{label: [10, 20, 40]})
    assert not nd.load(frame, value="temp").covariates
    assert list(nd.load(frame, covariates=[label]).covariates) == [label.split()[0]]


def test_levels_that_share_a_place_are_not_pooled():
    frame = table(lon=7.0, lat=50.0, level=[1000, 850, 500], temp=[1, 1, 3])
    assert list(nd.load(frame, value="temp").covariates["level"]) == [1000, 850, 500]
    levels = xr.concat([grid(), grid() - 5], pd.Index([0, 50], name="depth"))
    for options in ({}, {"sites": [(2.5, 37.0)]}):
        data = nd.load(levels, **options)
        deep = data.covariates["depth"] == 50
        assert_allclose(data.value[~deep] - data.value[deep], 5)


def test_gaps_in_a_covariate_that_was_not_asked_for():
    with pytest.warns(UserWarning, match="'elevation' is missing at 1 of 3 readings, so it is no covariate"):
        data = nd.load(table(temp=[1, 2, 3], elevation=["10", "unknown", "40"]))
    assert len(data) == 3 and not data.covariates
    with pytest.warns(UserWarning, match="text such as '40 m', so it is no covariate"):
        nd.load(table(temp=[1, 2, 3], elevation=["10 m", "20 m", "40 m"]))
    with pytest.warns(UserWarning, match="depth"):
        assert list(nd.load(table(temp=[1, 2, 3], depth=[10, None, 40])).covariates["depth"]) == [10, 40]


def test_a_station_that_lacks_its_depth_stays():
    wells = pd.concat([table(temp=[1, 2, 3], depth=[10, None, 40], time=time) for time in range(3)])
    with pytest.warns(UserWarning, match="so it is no covariate"):
        assert len(nd.load(wells)) == 9


def test_a_flux_and_a_changing_height_are_fields_but_a_float_has_a_depth():
    fields = [grid(), grid(name="rsds", positive="down"), grid(name="height", units="m")]
    assert not nd.load(xr.merge(fields), value="sst").covariates
    paths = {
        name: (("float", "obs"), np.arange(6.0).reshape(2, 3) + 1) for name in ("lon", "lat", "time", "depth", "a")
    }
    assert list(nd.load(xr.Dataset(paths)).covariates) == ["depth"]


def test_a_covariate_comes_from_the_sites_or_from_a_map():
    sites = table(station=["b", "a", "c"], **{"altitude (ft)": [20, 10, 30]}).drop(columns="time")
    data = nd.load(pd.DataFrame({"time": [0, 1], "a": [1, 2], "b": [3, 4]}), sites=sites)
    assert list(data.covariates["altitude"]) == [10, 20, 10, 20] and data.covariate_units == {"altitude": "ft"}
    relief = np.add.outer(100.0 * np.arange(8), np.arange(10))
    data = nd.load(grid(name="tas").assign(h=(("lat", "lon"), relief, {"standard_name": "surface_altitude"})))
    assert_array_equal(data.raster.covariates["h"], relief)
    assert_array_equal(data.covariates["h"], 100 * (40 - data.y) + data.x)


def test_files_of_one_station_each_join_their_covariates_and_variables():
    first = table(lon=7.0, lat=50.0, time=[0, 1, 2], elevation_m=100, **{"u (m/s)": 1.0, "v (m/s)": [2, None, 2]})
    second = table(lon=8.0, lat=50.0, time=[0, 1, 2], **{"Elevation (km)": 0.3, "u (km/h)": 36.0, "v (km/h)": 18.0})
    data = nd.load([first, second])
    assert list(data.covariates["elevation_m"]) == [100] * 3 + [300] * 3 and data.variables == {"u": "m/s", "v": "m/s"}
    assert_allclose(data.value[1:4], [[1, np.nan], [1, 2], [10, 5]])
    with pytest.warns(UserWarning, match="only 2 of 3 files give 'elevation_m'"):
        assert not nd.load([first, second, first.drop(columns="elevation_m").assign(lon=9.0)]).covariates


def test_each_variable_has_its_own_units_and_errors():
    frame = table(**{"temp (K)": [1, 2, 3], "temp_err": [0.1, 0, 0.1], "rain (mm)": 4, "rain_err (cm)": 0.1})
    data = nd.load(frame, value=["temp", "rain"])
    assert data.variables == {"temp": "K", "rain": "mm"}
    assert_allclose([data.value[1], data.sigma[0]], [[np.nan, 4], [0.1, 1]])


@pytest.mark.parametrize("names", ["u v", "uo vo", "water_u water_v", "10u 10v", "EastVel NorthVel", "vx vy"])
def test_two_components_are_a_vector(names):
    east, north = names.split()
    for source in (table(**{north: 4.0, east: 3.0}), xr.merge([grid(4.0, north), grid(3.0, east)])):
        data = nd.load(source)
        assert list(data.variables) == [east, north] and list(data.value[0]) == [3, 4]


@pytest.mark.parametrize(
    ("speed", "direction", "sign"),
    [("wspd", "wdir", -1), ("wind (m/s)", "wd (deg)", -1), ("current_speed", "current_dir", 1), ("speed", "dir_to", 1)],
)
def test_a_speed_and_a_direction_are_a_vector(speed, direction, sign):
    frame = table(**{speed: [2, 0, 3], direction: ["90", "calm", "360"]})
    assert_allclose(nd.load(frame).value, sign * np.array([[2, 0], [0, 0], [0, 3]]), atol=1e-12)
    assert_allclose(nd.load(frame, speed=True).value, [2, 0, 3])


def test_a_direction_obeys_cf_and_is_turned_before_it_is_interpolated():
    turning = np.broadcast_to([350.0, 10.0] * 5, (4, 8, 10))
    wind = xr.merge([grid(2.0, "a", units="m s-1"), grid(turning, "b", standard_name="wind_to_direction")])
    data = nd.load(wind, value="a,b", sites=[(0.5, 38.0)])
    assert_allclose(data.value[0], [0, 2 * np.cos(np.radians(10))], atol=1e-12)
    with pytest.warns(UserWarning, match="taken for where the flow comes from"):
        nd.load(table(speed=1.0, direction=90.0))


@pytest.mark.parametrize("how", ["name", "array", "flipped", "cf", "bare", "none at all"])
def test_land_is_masked(how):
    painted = grid(units="K", valid_range=[0, 400], long_name="sea temperature")
    sea = xr.DataArray(~LAND, painted.sst[0].drop_vars("date").coords)
    source, mask = {
        "name": (painted.assign(wet=sea), "wet"),
        "array": (painted, ~LAND),
        "flipped": (painted, sea[::-1].T),
        "cf": (painted.assign(lm=(1 - sea).assign_attrs(standard_name="land_binary_mask")), None),
        "bare": (painted.where(sea).assign(mask=1.0 * sea), None),
        "none at all": (painted.where(sea), None),
    }[how]
    data = nd.load(source, mask=mask)
    assert len(data) == 4 * (~LAND).sum() and data.raster.attrs == {"sst": {"long_name": "sea temperature"}}
    assert data.raster.time_name == "date" and data.raster.mask.lat.attrs == {"long_name": "north"}
    assert_array_equal(data.raster.mask, ~LAND)
    assert nd.load(source, value="sst", mask="none").raster.mask.all()


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_grid_and_a_field_over_land_are_not_masked(seed):
    rng, field = np.random.default_rng(seed), grid(name="tas")
    for seen in (rng.random((4, 8, 10)) < 0.1, rng.random((8, 10)) < 0.2, rng.random((8, 10)) < 0.95):
        assert nd.load(field.assign(tas=field.tas.where(seen))).raster.mask.all()
    assert nd.load(field.assign(lsm=(("lat", "lon"), 1.0 * LAND))).raster.mask.all()


def test_files_of_one_day_each_keep_their_grid_and_its_land():
    sea = grid().sst.where(~LAND)
    raster = nd.load([sea[[day]] for day in range(4)]).raster
    assert_array_equal(raster.time, TIMES)
    assert_array_equal(raster.mask, ~LAND)


def test_a_curvilinear_grid_keeps_its_cells_and_an_empty_frame():
    rows, columns = np.mgrid[:8, :10]
    cells = {"nav_lon": (("j", "i"), columns + 0.1 * rows), "nav_lat": (("j", "i"), 1.0 * rows)}
    field = xr.DataArray(grid().sst.values, {"time": TIMES} | cells, ("time", "j", "i"))
    raster = nd.load(field.where(field.time != TIMES[1])).raster
    assert raster.mask.dims == ("j", "i") and len(raster.time) == 4
    assert_array_equal([raster.x, raster.mask.nav_lon], [field.nav_lon] * 2)


def test_a_complex_field_from_one_variable_or_two():
    assert nd.load(grid(1 + 2j), dtype=complex).value[0] == 1 + 2j
    assert nd.load(table(e=1 + 2j), dtype=complex).value[0] == 1 + 2j
    data = nd.load(table(e_real=1, e_imag=2), value="e_real,e_imag", dtype="complex")
    assert (data.name, data.value[0]) == ("e", 1 + 2j)


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (table(a=1), {"covariates": ["depth"]}, "covariates='depth' names nothing"),
        (table(a=1, depth=5), {"covariates": ["depth"]}, "'depth' is 5 at every reading"),
        (table(a=1, depth=[1, None, 2]), {"covariates": "depth"}, "'depth' is missing at 1 of 3"),
        (table(a=1), {"covariates": {"depth": [1, 2, 3]}}, "takes names"),
        (table(a=1), {"value": "a,a"}, "twice"),
        (table(a=1), {"speed": True}, "needs two components"),
        (table(a=1, b=1, c=1, s=1), {"value": "a,b,c", "sigma": "s,s"}, "one for each"),
        (table(a=1), {"mask": "a"}, "does not apply"),
        (grid(), {"mask": LAND.T}, r"shape \(10, 8\), but the grid has"),
        (grid(), {"mask": LAND[0]}, r"shape \(10,\)"),
        (grid(), {"mask": LAND & False}, "nowhere true"),
        (grid(1j), {}, "dtype=complex"),
        (grid(), {"dtype": complex}, "a real and an imaginary part"),
    ],
)
def test_faults_are_named(source, options, cause):
    with pytest.raises(nd.InputError, match=cause):
        nd.load(source, **options)
