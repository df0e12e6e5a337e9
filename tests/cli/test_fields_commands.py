"""Variables, covariates, masks and complex values through the commands and into the pictures."""

import base64
import io
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import ndmd_fast as nd
from ndmd_fast.report import reels, write_report
from ndmd_fast.report.screen import Screen


@pytest.fixture(scope="module")
def weather(tmp_path_factory):
    """A wind from the south-west, and 6 K less for each km of height."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("weather") / "result.nc"
    x, y, height_km = np.tile(rng.random((3, 12)), 8)
    time, noise = np.arange(8.0).repeat(12), 0.02 * rng.normal(size=(3, 96))
    columns = {"x": x, "y": y, "time": time, "elevation (km)": height_km, "wind_dir": 225 + noise[0]}
    columns |= {"wind_speed (m/s)": 5 + np.cos(time) + noise[1], "temp (K)": 280 - 6 * height_km + noise[2]}
    nd.fit(nd.load(pd.DataFrame(columns), value="wind_speed,wind_dir,temp"), progress=False).save(path)
    return path


def test_predict_takes_covariates_from_columns_or_a_flag_or_says_what_it_assumed(ndmd, weather, tmp_path):
    (tmp_path / "a.csv").write_text("x,y,time,altitude (m)\n0.5,0.5,0,100\n0.5,0.5,0,900\n")
    (tmp_path / "b.csv").write_text("x,y,time\n0.5,0.5,0\n")
    for places, flags, expected in (("a", [], [279.4, 274.6]), ("b", ["--covariates", "elevation=0.5"], [277])):
        assert ndmd("predict", weather, f"{places}.csv", "-o", "out.csv", "--overwrite", *flags).err == ""
        found = pd.read_csv("out.csv")
        np.testing.assert_allclose(found["temp_value"], expected, atol=0.1)
        np.testing.assert_allclose(found[["u_value", "v_value"]], 6 / 2**0.5, atol=0.1)
    assert "'elevation' was not given, so it is interpolated" in ndmd("predict", weather, "b.csv", "-o", "c.csv").err
    assert ndmd("predict", weather, "b.csv", "-o", "d.csv", "--covariates", "depth=1").refused("no covariate 'depth'")


def test_render_takes_a_map_of_a_covariate(ndmd, weather):
    axes, relief_m = {"y": [0.8, 0.2], "x": [0.3, 0.5, 0.7]}, np.array([[100, 300, np.nan], [500, 700, 900]])
    xr.DataArray(relief_m, axes, name="dem", attrs={"units": "m"}).to_netcdf("dem.nc")
    assert ndmd("render", weather, "-o", "a.nc", "--covariates", "elevation=dem.nc").status == 0
    np.testing.assert_allclose(xr.load_dataset("a.nc")["temp"].sel(axes)[0], 280 - 0.006 * relief_m, atol=0.1)
    assert ndmd("render", weather, "-o", "b.nc", "--covariates", "elevation=dem.nc", "--npix", 4).refused("the grid")


def test_arrows_point_downwind_and_each_variable_has_its_sections(weather, tmp_path, monkeypatch):
    screen = Screen(result := nd.open_result(weather))
    wind, temp = screen.reels_of(screen.movie([0.0]))
    assert (wind.label, temp.label) == ("speed (m/s)", "temp (K)") and abs(wind.frames - 6).max() < 0.2
    shaft = wind.strokes[0][0]
    assert (shaft[2] - shaft[0]) / (shaft[1] - shaft[3]) == pytest.approx(screen.aspect, rel=0.05) and shaft[2] > shaft[
        0
    ]
    monkeypatch.setattr("ndmd_fast.report.panels.Panel.draw_in", lambda *_: None)
    write_report(result, tmp_path / "a.html", npix=8)
    page = (tmp_path / "a.html").read_text("utf-8")
    assert all(text in page for text in ("Motion of v", "Data of temp", "was not given", "image/svg+xml"))


def test_the_movie_of_a_grid_is_on_that_grid_and_its_land_is_blank(ndmd, no_pictures):
    axes = {"day": np.arange(5.0), "row": [43.0, 42, 41, 40], "column": np.arange(6.0)}
    sea = np.add.outer(np.arange(4), np.arange(6)) < 6
    phase = np.add.outer(axes["day"], np.add.outer(axes["row"], axes["column"]) / 4)
    parts = {"e_real": np.cos(phase), "e_imag": np.sin(phase)}
    grid = xr.Dataset({name: (list(axes), np.where(sea, each, 50)) for name, each in parts.items()}, axes)
    grid.assign(wet=(("row", "column"), sea)).to_netcdf("a.nc")
    flags = "--x column --y row --time day --value e_real,e_imag --dtype complex --mask wet"
    assert ndmd("fit", "a.nc", "-o", "fit", *flags.split()).status == 0
    xr.testing.assert_allclose(xr.load_dataset("fit/movie.nc"), grid.where(sea), atol=0.02)
    notebook = nd.open_result("fit/result.nc")._repr_html_()
    assert re.search(r"magnitude from 0 to (1[.<]|0.99)", notebook) and "phase (°)" in notebook
    frame = Image.open(io.BytesIO(base64.b64decode(re.search(r'base64,([^"]*)', notebook)[1])))
    assert frame.getpixel((frame.width - 1, frame.height - 1)) == reels.BLANK != frame.getpixel((0, 0))
