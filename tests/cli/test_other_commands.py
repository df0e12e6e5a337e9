import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from small_fields import START, TINY_FLAGS, sensor_result
from small_fits import sky_result

import ndmd_fast as nd


def test_info_describes_data_results_and_back_ends(ndmd, files):
    run = ndmd("info", files / "ring.uvfits", files / "sky.nc", files / "map.nc")
    assert run.status == 0
    for phrase in (
        "7: ALMA, APEX",
        f"{sky_result().chi2:.3g}",
        "period (h)",
        "288 readings of wind (m/s)",
        "reference",
    ):
        assert phrase in run.out
    assert "6: ALMA" in ndmd("info", files / "ring.uvfits", "--drop-stations", "SPT").out


@pytest.mark.parametrize("command", ["info", "render", "report"])
def test_a_damaged_result_is_called_damaged(ndmd, files, command):
    content = (files / "sky.nc").read_bytes()
    Path("result.nc").write_bytes(content[: len(content) // 2])
    run = ndmd(command, "result.nc")
    assert run.refused("result.nc")
    assert "damaged" in run.err or "cut short" in run.err


def test_render_evaluates_any_grid_and_times(ndmd, files):
    words = "-o out.nc --x 172 188 5 --y 41 49 3 --start 2020-03-01T10:00 --forecast 3 --step 0.5 --std"
    assert ndmd("render", files / "map.nc", *words.split()).status == 0
    times = START + np.arange(600, 841, 30) * np.timedelta64(1, "m")
    grid = {"x": np.linspace(172, 188, 5), "y": [41, 45, 49]}
    with xr.open_dataset("out.nc") as movie:
        np.testing.assert_array_equal(movie["time"], times)
        np.testing.assert_allclose(movie["wind"], sensor_result().movie(times, **grid), rtol=1e-5)
        np.testing.assert_allclose(movie["wind_std"], sensor_result().std(times, **grid), rtol=1e-4)
    assert ndmd("render", files / "map.nc", "-o", "out.nc").refused("exists")


def test_render_takes_listed_times_and_writes_a_gif(ndmd, files):
    assert ndmd("render", files / "sky.nc", "-o", "out.nc", "--times", 13, 20, "--npix", 8).status == 0
    with xr.open_dataset("out.nc", decode_times=False) as movie:
        np.testing.assert_allclose(movie["intensity"], sky_result().movie([13, 20], 8), rtol=1e-5)
    assert ndmd("render", files / "sky.nc", "-o", "out.gif", "--frames", 5, "--end", 16, "--fov-uas", 90).status == 0
    with Image.open("out.gif") as gif:
        assert gif.n_frames == 5


@pytest.mark.parametrize(
    ("result", "words", "phrase"),
    [
        ("map", "--times 3", "dates"),
        ("map", "--times yesterday", "cannot read"),
        ("map", "--x 0 1 5", "both --x and --y"),
        ("map", "--x 170 190 0.5 --y 40 50 3", "how many"),
        ("map", "-o out.h5", "sky"),
        ("map", "--step 1e-9", "limit"),
        ("sky", "--start 14 --end 13", "later --end"),
        ("sky", "--times 13 --frames 4", "not both"),
        ("sky", "--std", "no error bars"),
    ],
)
def test_render_refuses_what_it_cannot_do(ndmd, files, result, words, phrase):
    assert ndmd("render", files / f"{result}.nc", "-o", "out.nc", *words.split()).refused(phrase)


def test_report_replaces_its_own_page_but_no_other(ndmd, files, monkeypatch):
    monkeypatch.setattr("ndmd_fast.report.page.picture_card", lambda *_, **__: "")
    shutil.copy(files / "map.nc", "result.nc")
    Path("report.html").write_text("my notes")
    assert ndmd("report", ".").refused("report.html exists")
    monkeypatch.setattr("ndmd_fast.report.panels.Panel.draw_in", lambda *_: None)
    assert ndmd("report", ".", "--overwrite").status == 0
    assert ndmd("report", "result.nc", "--forecast", 0).status == 0
    assert "<h1>wind</h1>" in Path("report.html").read_text(encoding="utf-8")
    assert "The data end at" not in Path("report.html").read_text(encoding="utf-8")


def test_simulate_observes_a_users_movie_on_copied_coverage(ndmd, files):
    scene, coverage = nd.simulate.ring_with_spot(), nd.load(files / "ring.uvfits")
    scene.movie(np.linspace(12.5, 14.3, 55), npix=64).to_netcdf("movie.nc", engine="h5netcdf")
    words = ("simulate", "movie.nc", "-o", "seen.uvfits", "--array", files / "ring.uvfits", "--no-noise")
    assert ndmd(*words, "--cadence-seconds", 10).refused("--cadence-seconds does not apply")
    assert ndmd(*words).status == 0
    seen = nd.load("seen.uvfits")
    np.testing.assert_allclose(seen.u, coverage.u, rtol=1e-6)
    np.testing.assert_allclose(seen.vis, scene.visibilities(seen.time, seen.u, seen.v), atol=0.02)
    assert ndmd(*words).refused("exists")


def test_simulate_observes_a_built_in_scene(ndmd):
    words = "simulate still_ring -o seen.uvfits --array ngeht --target m87 --start-hours 4 --duration-hours 0.1"
    assert ndmd(*words.split(), "--flux-jy", 0.6).status == 0
    seen = nd.load("seen.uvfits")
    assert seen.dec_deg == pytest.approx(12.39, abs=0.01)
    assert np.abs(seen.vis).max() == pytest.approx(0.6, rel=0.15)


def test_sweep_lists_the_best_and_fails_if_a_fit_did(ndmd, files):
    words = ("sweep", files / "ring.uvfits", "absent.uvfits", "-o", "out", "--workers", 0, "--no-reports", *TINY_FLAGS)
    run = ndmd(*words, "--modes", 0, 1)
    assert run.status == 1
    assert "2 of 4 fits done" in run.out
    assert "2 failed" in run.err
    assert pd.read_csv("out/survey.csv")["status"].tolist() == ["done", "done", "failed", "failed"]
