"""Commands spare the user's files, keep a fit until it is saved, and leave nothing out in silence."""

import dataclasses
import errno
import os
import stat
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_fields import START, TINY_FLAGS, sensor_result, sensors, stopped_while_training

import ndmd_fast as nd

pytestmark = pytest.mark.usefixtures("no_pictures")


def write_wind(**changes):
    data = sensors()
    columns = {"lon": data.x, "lat": data.y, "time": data.time, "wind": data.value}
    pd.DataFrame(columns | changes).to_csv("wind.csv", index=False)
    Path("farm.csv").write_text("lon,lat\n175,45\n")


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture
def fit_sky(ndmd, files):
    return lambda *more: ndmd("fit", files / "ring.uvfits", "-o", "out", *TINY_FLAGS, "--no-gains", *more)


@pytest.fixture
def fit_wind(ndmd):
    write_wind()
    return lambda *more: ndmd("fit", "wind.csv", "-o", "out", "-q", *more)


@pytest.mark.parametrize("name", ["result.nc", "checkpoint.npz", "movie.hdf5", "summary.png", "report.html"])
@pytest.mark.parametrize("flag", ["--overwrite", "--resume"])
def test_a_users_file_with_one_of_our_names_is_never_replaced(fit_sky, name, flag):
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    assert fit_sky(flag).refused(name)
    assert contents() == {name: b"mine"}


def test_the_demo_spares_a_real_observation(ndmd, files):
    Path("observation.uvfits").write_bytes(real := (files / "ring.uvfits").read_bytes())
    assert ndmd("demo", "-o", ".", "--overwrite").refused("observation.uvfits was not written by ndmd")
    assert contents(".") == {"observation.uvfits": real}


@pytest.mark.parametrize("movie", ["frames", "frames/*.fits"])
def test_simulate_spares_the_frames_that_it_reads(ndmd, files, movie):
    nd.open_result(files / "sky.nc").export_movie("frames/0.fits", 13.0, npix=8)
    assert ndmd("simulate", movie, "-o", "frames/0.fits", "--overwrite").refused("is an input")


def test_overwrite_removes_what_was_made_of_the_earlier_fit_and_nothing_else(ndmd, fit_wind, fit_sky):
    runs = (
        fit_wind(),
        ndmd("predict", "out", "farm.csv"),
        ndmd("render", "out"),
        ndmd("render", "out", "-o", "out/a.nc"),
    )
    assert [run.status for run in runs] == [0] * 4
    assert ndmd("fit", "out/render.nc", "-o", "out", "--overwrite").refused("is an input")
    assert fit_sky("--overwrite").status == 0
    assert set(contents()) == {"result.nc", "movie.hdf5", "a.nc"}
    assert fit_wind("--overwrite").status == 0
    assert set(contents()) == {"result.nc", "movie.nc", "a.nc"}
    mine = dict.fromkeys(("predictions.csv", "render.nc", "movie.hdf5", "image.fits", "demo.png"), b"mine")
    for name, content in mine.items():
        Path("out", name).write_bytes(content)
    assert fit_wind("--overwrite").status == 0
    assert mine.items() <= contents().items()


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such permissions")
def test_overwrite_keeps_permissions(fit_sky):
    assert fit_sky().status == 0
    for path in Path("out").iterdir():
        path.chmod(0o600)
    assert fit_sky("--overwrite", "--seed", 1).status == 0
    assert {stat.S_IMODE(path.stat().st_mode) for path in Path("out").iterdir()} == {0o600}


def test_a_killed_overwrite_keeps_the_earlier_fit_and_can_be_resumed(fit_sky):
    assert fit_sky().status == 0
    earlier = contents()
    with stopped_while_training(SystemExit):
        fit_sky("--seed", 1, "--overwrite")
    assert earlier.items() < contents().items()
    assert fit_sky("--seed", 2, "--resume").refused("different seed")
    assert fit_sky("--seed", 1, "--resume").status == 0
    assert set(contents()) == set(earlier) and nd.open_result("out/result.nc").provenance["options"]["seed"] == 1


def test_a_full_disk_is_named_and_costs_no_fit(fit_sky):
    with mock.patch.object(Path, "write_bytes", side_effect=OSError(errno.ENOSPC, "No space left on device")):
        assert fit_sky().refused("result.nc", "No space left", "--resume")
    assert set(contents()) == {"checkpoint.npz"}
    assert fit_sky("--resume").status == 0
    assert set(contents()) == {"result.nc", "movie.hdf5"}


def test_a_long_record_and_a_long_forecast_keep_every_step(ndmd):
    hours = START + np.arange(10_000) * np.timedelta64(1, "h")
    data = nd.Samples(x=175, y=45, time=hours[:5000], value=np.ones(5000), geographic=True)
    dataclasses.replace(sensor_result(), data=data, prediction=data.value).save("long.nc")
    write_wind()
    assert ndmd("predict", "long.nc", "farm.csv").status == 0
    np.testing.assert_array_equal(pd.read_csv("predictions.csv", parse_dates=["time"])["time"], hours[:5000])
    assert ndmd("render", "long.nc", "--npix", 2, "--forecast", 4999.5).status == 0
    with xr.open_dataset("render.nc") as movie:
        np.testing.assert_array_equal(movie["time"], [*hours[:-1], hours[-1] - np.timedelta64(30, "m")])


def test_a_movie_too_large_for_the_folder_is_thinned_evenly_and_aloud(fit_wind, monkeypatch):
    monkeypatch.setattr("ndmd_fast.cli.fit._MOST_MOVIE_VALUES", 5 * 16)
    assert "movie.nc holds one in 3 of the 12 times" in fit_wind("--npix", 4).err
    with xr.open_dataset("out/movie.nc") as movie:
        np.testing.assert_array_equal(movie["time"], np.unique(sensors().time)[::3])


@pytest.mark.filterwarnings("always::UserWarning")
def test_the_loaders_warning_is_shown_once_and_stays_with_the_result(ndmd, fit_wind):
    write_wind(wind=np.r_[-9999, sensors().value[1:]])
    assert fit_wind().err.count("9999") == 1
    assert "9999" in ndmd("info", "out").out
