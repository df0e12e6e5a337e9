import gzip

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

import ndmd_fast as nd
from ndmd_fast.io import limits
from ndmd_fast.io.grids import samples as grids

TIMES = np.datetime64("2024-01-01", "ns") + np.arange(4) * np.timedelta64(6, "h")


def field(lon=(-2.0, -1.0, 0.0, 1.0, 2.0)):
    values = np.random.default_rng(0).uniform(270, 290, (4, 3, len(lon)))
    coords = {"time": TIMES, "latitude": [50.0, 51.0, 52.0], "longitude": np.array(lon)}
    return xr.DataArray(values, coords, name="t2m", attrs={"units": "K"})


def assert_is_the_field(data, expected=None, atol=0.0):
    rows = (field() if expected is None else expected).to_series().dropna().reset_index()
    assert (data.geographic, data.name, data.units) == (True, "t2m", "K")
    assert_array_equal(data.time, rows["time"])
    assert_allclose([data.x, data.y, data.value], rows[["longitude", "latitude", "t2m"]].T, atol=atol)


def with_versions(grid):
    early = grid.time < TIMES[2]
    return xr.concat([grid.where(~early), grid.where(early)], pd.Index([5, 1], name="expver"))


def as_forecast(grid):
    steps = grid.rename(time="step").assign_coords(step=TIMES - TIMES[0])
    return steps.assign_coords(time=TIMES[0], valid_time=("step", TIMES))


def curvilinear(grid):
    lat, lon = np.meshgrid(grid.latitude, grid.longitude, indexing="ij")
    places = {"XLAT": (("j", "i"), lat), "XLONG": (("j", "i"), lon)}
    return xr.Dataset({"t2m": (("time", "j", "i"), grid.values, grid.attrs)} | places, {"time": TIMES})


def by_attributes(grid):
    grid = grid.rename(longitude="a", latitude="b", time="c")
    grid.a.attrs["units"], grid.b.attrs["standard_name"] = "degrees_east", "latitude"
    return grid


FORMS = {
    "plain": lambda grid: grid,
    "descending latitude": lambda grid: grid[:, ::-1],
    "transposed": lambda grid: grid.T,
    "valid_time": lambda grid: grid.rename(time="valid_time"),
    "one level": lambda grid: grid.expand_dims(level=[500]),
    "expver": with_versions,
    "forecast steps": as_forecast,
    "curvilinear": curvilinear,
    "known by attributes": by_attributes,
    "stations": lambda grid: grid.stack(station=["latitude", "longitude"]).reset_index("station"),
    "track": lambda grid: grid.stack(obs=grid.dims).reset_index("obs").reset_coords(),
    "bounds and a mask": lambda grid: grid.to_dataset().assign(
        time_bnds=(("time", "nv"), np.c_[TIMES, TIMES]), land=grid[0].drop_vars("time") * 0
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples(form, tmp_path):
    source = FORMS[form](field())
    assert_is_the_field(nd.load(source))
    source.to_netcdf(tmp_path / "grid", engine="h5netcdf")
    assert_is_the_field(nd.load(tmp_path / "grid"))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_packed_integers_with_holes(tmp_path, engine):
    holed, path = field().where(field() < 285), tmp_path / "packed.nc"
    packing = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 280.0, "_FillValue": -32767}
    holed.to_netcdf(path, engine=engine, encoding={"t2m": packing})
    assert_is_the_field(nd.load(path), holed, atol=1e-3)
    with xr.open_dataset(path, engine=engine, decode_cf=False) as raw:
        assert_is_the_field(nd.load(raw), holed, atol=1e-3)
    (tmp_path / "packed.nc.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert_is_the_field(nd.load(tmp_path / "packed.nc.gz"), holed, atol=1e-3)


def test_values_outside_the_valid_range_are_unobserved():
    grid = field()
    grid.attrs["valid_range"] = [275, 285]
    assert_is_the_field(nd.load(grid), grid.where((grid >= 275) & (grid <= 285)))


def test_wind_speed_and_the_choice_of_variable():
    wind = xr.Dataset({"u10": field() * 3, "v10": field() * -4})
    assert_allclose(nd.load(wind, speed=True).value, 5 * field().values.ravel())
    with pytest.raises(nd.InputError, match="value='u10,v10' for the vector"):
        nd.load(wind.assign(t2m=field()))
    assert_is_the_field(nd.load(wind.assign(t2m=field()), value="T2M"))


def test_one_level_is_chosen():
    levels = xr.concat([field() * 0, field()], pd.Index([850, 500], name="level")).assign_attrs(units="K")
    with pytest.raises(nd.InputError, match="where='level=850'"):
        nd.load(levels, covariates=[])
    assert_is_the_field(nd.load(levels, where="level=500"))


def test_reading_a_part():
    assert_is_the_field(nd.load(field(), start="2024-01-01T06:00", end=TIMES[2], stride=2), field()[1:3, ::2, ::2])


def test_bare_axes_count_pixels_and_frames():
    movie = xr.DataArray(np.arange(8.0).reshape(2, 2, 2), dims=["time", "y", "x"])
    data = nd.load(movie)
    assert_array_equal(data.value, 4 * data.time + 2 * data.y + data.x)
    assert not data.geographic and not movie.coords


def test_model_calendars():

    def days(calendar):
        return field().assign_coords(
            time=("time", [57, 58, 59, 60], {"units": "days since 2024-01-01", "calendar": calendar})
        )

    with pytest.warns(UserWarning, match="keep their spacing"):
        assert np.unique(nd.load(days("noleap")).time)[2] == np.datetime64("2024-02-29")
    with pytest.warns(UserWarning, match="kept as numbers"):
        assert_array_equal(np.unique(nd.load(days("360_day")).time), [57, 58, 59, 60])


@pytest.mark.parametrize("lon", [(-2, -1, 0, 1, 2), (358, 359, 0, 1, 2), (178, 179, -180, -179, -178)])
def test_sites_match_scipy_in_any_longitude_range(lon, monkeypatch):
    monkeypatch.setattr(grids, "_CELLS_AT_ONCE", 40)
    offsets = np.vstack([np.random.default_rng(1).uniform([0, 50], [4, 52], (20, 2)), [[0, 50], [4, 52]]])
    sites = np.c_[(offsets[:, 0] + lon[0] + 180) % 360 - 180, offsets[:, 1]]
    expected = RegularGridInterpolator((np.arange(5), [50, 51, 52]), field().T.values)(offsets).T
    data = nd.load(field(lon)[:, ::-1], sites=sites)
    assert_allclose(data.value, expected.ravel())
    assert_array_equal([data.x, data.y], np.tile(sites.T, 4))
    assert_array_equal(data.time, np.repeat(TIMES, 22))


def test_a_global_grid_has_no_seam():
    grid = field(lon=(0.0, 90.0, 180.0, 270.0))
    data = nd.load(grid, sites=[(-45, 50), (45, 50), (135, 50), (225, 50)])
    assert_allclose(data.value, ((grid[:, 0].values + np.roll(grid[:, 0].values, 1, axis=1)) / 2).ravel())


def test_sites_outside_or_beside_a_hole(tmp_path):
    grid = field()
    grid[0, 0, 0] = np.nan
    (tmp_path / "sites.csv").write_text("NAME,LAT,LON\nbeside,50.5,-1.5\non the next node,50,-1\nfar,10,10\n")
    with pytest.warns(UserWarning, match="dropped 1 of 3 sites"):
        assert_array_equal(nd.load(grid, sites=tmp_path / "sites.csv").x[:3], [-1, -1.5, -1])
    with pytest.raises(nd.InputError, match="none of the 1 sites"):
        nd.load(grid, sites=[(100, 51)])


@pytest.mark.parametrize(
    ("engine", "unlimited"), [("scipy", []), ("scipy", ["time"]), ("netcdf4", []), ("h5netcdf", [])]
)
def test_truncated_files(tmp_path, engine, unlimited):
    path = tmp_path / "cut.nc"
    pytest.importorskip("netCDF4" if engine == "netcdf4" else engine)
    form = "NETCDF3_64BIT_DATA" if engine == "netcdf4" else None
    field().to_netcdf(path, engine=engine, format=form, unlimited_dims=unlimited)
    whole = path.read_bytes()
    assert_is_the_field(nd.load(path))
    for kept in (40, len(whole) // 2, len(whole) - 4):
        (tmp_path / f"{kept}.nc").write_bytes(whole[:kept])
        with pytest.raises(nd.InputError, match="truncated"):
            nd.load(tmp_path / f"{kept}.nc")


def test_a_damaged_cdf5_header_never_reaches_the_c_library(tmp_path):
    pytest.importorskip("netCDF4")
    field().to_netcdf(path := tmp_path / "a.nc", engine="netcdf4", format="NETCDF3_64BIT_DATA")
    whole = path.read_bytes()
    path.write_bytes(whole[:20] + b"\x7f\xff\xff\xf0" + whole[24:])  # the count of dimensions
    with pytest.raises(nd.InputError, match="damaged within its header"):
        nd.load(path)


def test_a_header_that_claims_more_than_the_file_holds(tmp_path):
    with h5py.File(tmp_path / "hollow.nc", "w") as file:
        file.create_dataset("time", (10**11,), float, chunks=(100,))
    with pytest.raises(nd.InputError, match="header claims 800,000,000,000 bytes"):
        nd.load(tmp_path / "hollow.nc")


def test_other_files_are_not_followed(tmp_path):
    with h5py.File(tmp_path / "linked.nc", "w") as file:
        file["t2m"] = h5py.ExternalLink("other.nc", "t2m")
    with pytest.raises(nd.InputError, match="another file"):
        nd.load(tmp_path / "linked.nc")


def test_a_huge_grid_is_refused_unread_but_can_be_thinned():
    huge = xr.DataArray(np.broadcast_to(1.0, (2, 10**5, 10**5)), dims=["time", "y", "x"])
    with pytest.raises(nd.InputError, match=f"20,000,000,000 points, over the limit of {limits.MAX_ROWS:,}"):
        nd.load(huge)
    assert len(nd.load(huge, stride=10**4)) == 200


def test_nothing_observed():
    with pytest.raises(nd.InputError, match="only NaN"):
        nd.load(field() * np.nan)


def test_saved_samples_load_again(tmp_path):
    nd.load(field()).to_dataset().to_netcdf(tmp_path / "samples.nc", engine="h5netcdf")
    assert_is_the_field(nd.load(tmp_path / "samples.nc"))


@pytest.mark.parametrize("pattern", ["newcds*", "oldcds*", "wind*"])
def test_real_era5_wind(real_data, pattern):
    (path,) = (real_data / "era5").glob(pattern)
    with xr.open_dataset(path) as era5:
        speed = np.hypot(*era5.data_vars.values())
        speed = speed.max("expver") if "expver" in speed.dims else speed
    assert_allclose(nd.load(path, speed=True).value, speed.sortby("latitude").values.ravel(), rtol=1e-6)


def test_grib(tmp_path):
    eccodes = pytest.importorskip("eccodes")
    pytest.importorskip("cfgrib")
    path = tmp_path / "fields.grib"
    with path.open("wb") as file:
        for name, hour in [("2t", 0), ("2t", 6), ("10u", 0), ("10u", 6)]:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            eccodes.codes_set_key_vals(message, {"shortName": name, "dataDate": 20240101, "dataTime": 100 * hour})
            latitudes = eccodes.codes_get_array(message, "latitudes")
            eccodes.codes_set_values(message, latitudes + hour + 100 * (name == "2t"))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    with pytest.raises(nd.InputError, match="value="):
        nd.load(path)
    data = nd.load(path, value="t2m")
    assert_allclose(data.value, 100 + data.y + (data.time - TIMES[0]) / np.timedelta64(1, "h"), atol=1e-2)
    assert list(tmp_path.iterdir()) == [path]
    (tmp_path / "cut.grib").write_bytes(path.read_bytes()[:-100])
    with pytest.raises(nd.InputError, match="truncated"):
        nd.load(tmp_path / "cut.grib", value="t2m")
