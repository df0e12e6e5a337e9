"""What a file's attributes say of its axes and readings, and files of several parts."""

import zipfile

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ndmd_fast as nd

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
DIMS, VALUES = ("time", "lat", "lon"), 280 + np.arange(12.0).reshape(2, 2, 3)


def grid(name="tas", time=(0.0, 1.0), **time_attrs):
    axes = {"time": ("time", list(time), time_attrs), "lat": [50.0, 51], "lon": [5.0, 6, 7]}
    return xr.Dataset({name: (DIMS, VALUES, {"units": "K"})}, axes)


@pytest.mark.parametrize(
    ("east", "north", "scale"),
    [
        ("degreeE", "degreeN", 1),
        ("degreesE", "degrees_N", 1),
        ("degrees", "degrees", 1),
        ("radian", "rad", np.pi / 180),
    ],
)
def test_units_of_longitude_and_latitude(east, north, scale):
    dataset = grid().assign_coords(
        lon=("lon", scale * grid().lon.values, {"units": east}),
        lat=("lat", scale * grid().lat.values, {"units": north}),
    )
    dataset = dataset.rename(lon="a", lat="b") if east.endswith("E") else dataset
    assert_allclose([nd.load(dataset).x[:3], nd.load(dataset).y[2:5]], [[5, 6, 7], [50, 51, 51]])
    assert_allclose(nd.load(dataset, sites=[(5.5, 50)]).value, [280.5, 286.5])


def test_sites_on_a_projected_grid():
    dataset = grid().rename(lon="x", lat="y")
    dataset.x.attrs["units"] = dataset.y.attrs["units"] = "km"
    assert_allclose(nd.load(dataset, sites={"x (m)": [5500], "y (m)": [50000]}).value, [280.5, 286.5])
    with pytest.raises(nd.InputError, match=r"longitudes and latitudes, but the grid's axes are 'x \(km\)'"):
        nd.load(dataset, sites={"lon": [5.5], "lat": [50]})
    with pytest.raises(nd.InputError, match="'m' cannot serve as longitudes"):
        nd.load(grid(), sites={"x (m)": [5.5], "y (m)": [50]})


@pytest.mark.parametrize(
    ("units", "time", "dates"),
    [
        ("hours since 2019-01-01 12:30:00 0:00", [0, 1], ["2019-01-01T12:30", "2019-01-01T13:30"]),
        ("hours since 2019-01-01 12:30:00 5:30", [0, 1], ["2019-01-01T07:00", "2019-01-01T08:00"]),
        ("hours since 2019-1-1 22:00 -6", [0, 1], ["2019-01-02T04", "2019-01-02T05"]),
        ("hours since 2019-01-01 12:00:00 EST", [0, 1], ["2019-01-01T17", "2019-01-01T18"]),
        ("hr since 2019-01-01 12", [0, 1], ["2019-01-01T12", "2019-01-01T13"]),
        ("Hours Since 2019-01-01 1230", [0, 1], ["2019-01-01T12:30", "2019-01-01T13:30"]),
        ("months since 2000-01-01", [1, np.nan], ["2000-02-01"]),
        ("days since 1582-10-15", [152384, 152385], ["2000-01-01", "2000-01-02"]),
        ("months since 2000-01-31", [1, 14], ["2000-02-29", "2001-03-31"]),
        ("months since 1960-01-01", [3.5, 492], ["1960-04-16", "2001-01-01"]),
        ("years since 1900-1-1", [0, 100], ["1900-01-01", "2000-01-01"]),
        ("day as %Y%m%d.%f", [20200131.75, 20200201], ["2020-01-31T18", "2020-02-01"]),
        ("month as %Y%m.%f", [201912, 202001], ["2019-12-01", "2020-01-01"]),
    ],
)
def test_time_axes(units, time, dates):
    assert_array_equal(np.unique(nd.load(grid(time=time, units=units)).time), np.array(dates, "M8[ns]"))


@pytest.mark.parametrize(("step", "year"), [("months", 12), ("days", 360)])
def test_times_with_no_ordinary_dates_count_from_the_first_files_origin(step, year):
    files = [grid(units=f"{step} since 000{start}-01-01", calendar="360_day") for start in (1, 2)]
    with pytest.warns(UserWarning, match="kept as numbers"):
        assert_array_equal(np.unique(nd.load(files).time), [0, 1, year, year + 1])


@pytest.mark.parametrize(
    ("name", "codes", "attrs"),
    [
        ("quality", [1, 3, 4], {"flag_values": [1, 3, 4], "flag_meanings": "pass suspect fail"}),
        ("quality", [0, 1, 3], {"flag_masks": [1, 2], "flag_meanings": "not_bad outside_valid_range"}),
        ("quality", [4, 2, 7], {"flag_masks": [3, 3], "flag_values": [2, 3], "flag_meanings": "fair bad_data"}),
        ("tas_qc", [0, np.nan, 2], {"flag_values": "0b, 2b", "flag_meanings": "good sensor_nonfunctional"}),
    ],
)
def test_readings_that_a_flag_calls_bad(name, codes, attrs):
    dataset = grid().assign({name: (DIMS, np.broadcast_to(codes, VALUES.shape), attrs)})
    if name == "quality":
        dataset["tas"].attrs["ancillary_variables"] = "absent quality"
    assert_array_equal(nd.load(dataset).value, VALUES[..., :2].ravel())
    assert_array_equal(nd.load(dataset, sites=[(6, 50), (6.5, 50)]).x, [6, 6])


def test_a_standard_error_in_its_own_units():
    dataset = grid().assign(
        e=(DIMS, 0 * VALUES + 50, {"standard_name": "air_temperature standard_error", "units": "mK"})
    )
    dataset["tas"].attrs["standard_name"] = "air_temperature"
    assert_allclose(nd.load(dataset).sigma, 0.05)


@pytest.mark.parametrize(("standard_name", "land"), [("sea_binary_mask", 0), ("land_area_fraction", 1)])
def test_a_mask_rules_out_what_is_constant_under_it(standard_name, land):
    dataset = grid().assign(m=("lon", [1 - land, 1 - land, land], {"standard_name": standard_name}))
    assert len(nd.load(dataset)) == 12  # the air over land has a temperature
    dataset["tas"] = dataset["tas"].where(dataset.lon < 7, 0)
    assert_array_equal(nd.load(dataset).value, VALUES[..., :2].ravel())
    assert_array_equal(nd.load(dataset, sites=[(6, 50), (6.5, 50)]).x, [6, 6])
    assert len(nd.load(dataset.where(dataset.tas != 280, 0).assign(m=dataset.m))) == 12  # as a dry spell over both


def test_the_valid_range_of_unsigned_bytes(tmp_path):
    stored = np.resize(np.array([1, 2, 130, 200, 201, 254], "u1"), VALUES.shape).view("i1")
    attrs = {"_Unsigned": "true", "valid_range": np.array([2, 200], "u1").view("i1"), "scale_factor": 0.5}
    dataset = grid().assign(tas=(DIMS, stored, attrs))
    dataset.to_netcdf(tmp_path / "a.nc", engine="scipy")
    for source in (dataset, tmp_path / "a.nc"):
        assert_array_equal(nd.load(source).value, [1, 65, 100] * 2)


@pytest.mark.parametrize("axes", ["/", "/beside", "/a/b"])
def test_groups(tmp_path, axes):
    path = tmp_path / "a.nc"
    xr.Dataset({"tas": (DIMS, VALUES)}).to_netcdf(path, group="/a/b", engine="h5netcdf")
    grid().drop_vars("tas").to_netcdf(path, mode="a", group=axes, engine="h5netcdf")
    data = nd.load(path)
    assert_array_equal([data.value, data.x], [VALUES.ravel(), [5, 6, 7] * 4])
    (grid() + 1).to_netcdf(path, mode="a", group="c", engine="h5netcdf")
    with pytest.raises(nd.InputError, match=r"each group of .*a/b.*where='group="):
        nd.load(path, value="tas")
    assert nd.load(path, where="group=c").value[0] == 281


def test_an_archive_of_several_grids(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("README.txt", "Licence")
        for name, engine in (("u10", "scipy"), ("v10", "h5netcdf"), ("tp", "h5netcdf")):
            (grid(name) + (name == "tp")).to_netcdf(tmp_path / name, engine=engine)
            archive.write(tmp_path / name, f"{name}.nc")
    assert_array_equal(nd.load(path, value="TP").value, VALUES.ravel() + 1)
    assert_allclose(nd.load(path, value="u10,v10", speed=True).value, 2**0.5 * VALUES.ravel())
    with pytest.raises(nd.InputError, match=r"u10 \(u10.nc\); v10 \(v10.nc\); tp \(tp.nc\); choose"):
        nd.load(path)


def grib(path, messages):
    """Each message is some keys, and the value that fills its grid."""
    eccodes = pytest.importorskip("eccodes")
    pytest.importorskip("cfgrib")
    with path.open("wb") as file:
        for keys, value in messages:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            for key, setting in keys.items():
                eccodes.codes_set(message, key, setting)
            eccodes.codes_set_values(message, np.full(eccodes.codes_get_size(message, "values"), float(value)))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


def rain(spans, kind="accum"):
    """It falls at 2t mm an hour, t hours into the forecast."""
    keys = {"productDefinitionTemplateNumber": 8, "shortName": "tp" if kind == "accum" else "prate", "stepType": kind}
    return [(keys | {"stepRange": f"{a}-{b}"}, b**2 - a**2 if kind == "accum" else a + b) for a, b in spans]


@pytest.mark.parametrize(
    ("spans", "kind", "expected"),
    [
        ([(0, 3), (0, 6), (6, 9), (6, 12)], "accum", [9, 27, 45, 63]),
        ([(0, 12), (0, 0), (0, 3), (0, 6)], "accum", [9, 27, 54]),
        ([(0, 3), (0, 6), (6, 9), (6, 12)], "avg", [3, 9, 15, 21]),
    ],
)
def test_each_step_gets_its_own_part_of_a_running_total(tmp_path, spans, kind, expected):
    path = grib(tmp_path / "a.grib", rain(spans, kind))
    with pytest.warns(UserWarning, match="accumulated"):
        data = nd.load(path, sites=[(10, 30)])
        later = nd.load(path, start=data.time[1], stride=100)
    assert_allclose(data.value, expected)
    assert_allclose(later.value, expected[1:])


def test_totals_in_several_files(tmp_path):
    first, second, running = (grib(tmp_path / f"{a}-{b}", rain([(a, b)])) for a, b in [(0, 3), (3, 6), (0, 6)])
    assert_allclose(nd.load([first, second], stride=100).value, [9, 27])
    with pytest.raises(nd.InputError, match="accumulated over 6 h, but over 3 h"):
        nd.load([first, running])


def test_one_quantity_on_two_kinds_of_level(tmp_path):
    levels = {"surface": 0, "heightAboveGround": 80}
    path = grib(
        tmp_path / "a.grib", [({"typeOfLevel": k, "level": n, "shortName": "t"}, 200 + n) for k, n in levels.items()]
    )
    with pytest.raises(nd.InputError, match="heightAboveGround, surface; choose one with where='typeOfLevel="):
        nd.load(path, value="t")
    for where, value in (("typeOfLevel=surface", 200), ("heightAboveGround=80", 280)):
        assert set(nd.load(path, where=where).value) == {value}
