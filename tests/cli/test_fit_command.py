import os
import shlex
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from small_fields import TINY_FLAGS, sensors, stopped_while_training

import ndmd_fast as nd


@pytest.fixture
def fit(ndmd, files):
    return lambda *more: ndmd("fit", files / "ring.uvfits", "-o", "out", *TINY_FLAGS, "--modes", 2, "--no-gains", *more)


@pytest.fixture
def forbid_fitting(monkeypatch):
    return lambda: monkeypatch.setattr("ndmd_fast.cli.fit.fit", lambda *_, **__: pytest.fail("it began to fit"))


def movie_in(folder):
    return nd.open_result(Path(folder, "result.nc")).movie().values


@pytest.mark.usefixtures("no_pictures")
class TestWithoutPictures:
    @pytest.mark.filterwarnings("ignore:averaging lost")
    def test_flags_prepare_the_data_and_the_recorded_command_repeats_the_fit(self, fit, ndmd, files):
        steps = "--deblur --uv-min 1e8 --noise-fraction 0.02 --average 1440 --drop-stations SPT --forecast 1 --npix 20"
        run = fit(*steps.split())
        assert run.status == 0
        assert "warning: The fit is poor" in run.err
        result = nd.open_result("out/result.nc")
        data = nd.load(files / "ring.uvfits").average(1440).inflate_sigma(0.02)
        np.testing.assert_array_equal(result.data.sigma, data.select(uv_min=1e8, drop_stations="SPT").deblur().sigma)
        with h5py.File("out/movie.hdf5") as movie:
            assert movie["I"].shape[1:] == (20, 20)
            assert movie["times"][-1] == pytest.approx(result.times[-1] + 1)
        assert ndmd(*shlex.split(result.provenance["command"])[1:], "-q").status == 0
        np.testing.assert_array_equal(movie_in("ring-fit"), movie_in("out"))

    def test_a_table_fits_with_load_options_and_a_holdout(self, ndmd):
        data = sensors()
        days = pd.to_datetime("2020-03-01") + pd.to_timedelta(pd.factorize(data.time)[0], "D")
        table = {
            "lon": data.x,
            "lat": data.y,
            "date": days.strftime("%d/%m/%Y"),
            "wind": data.value,
            "gust": data.value,
        }
        pd.DataFrame(table).to_csv("wind.csv", index=False)
        assert ndmd("fit", "wind.csv", "--date-order", "dmy").refused("--value")
        assert ndmd("fit", "wind.csv", "--value", "wind").refused("--date-order")
        given = ("fit", "wind.csv", "--value", "wind", "--date-order", "dmy", "-q")
        assert ndmd(*given, "--average", 60).refused("only visibilities")
        run = ndmd(*given, "--holdout", 0.2)
        assert run.status == 0
        assert f"{nd.open_result('wind-fit/result.nc').holdout.attrs['rmse']:.3g}" in run.out
        with xr.open_dataset("wind-fit/movie.nc") as movie:
            np.testing.assert_array_equal(movie["time"], days.unique())

    def test_a_light_curve_file_fixes_the_flux(self, fit):
        Path("curve.csv").write_text("hours,Jy\n12,2.0\n15,2.6\n")
        assert fit("--flux", "curve.csv").status == 0
        movie = nd.open_result("out/result.nc").movie()
        np.testing.assert_allclose(movie.sum(("y", "x")), 2 + 0.2 * (movie["time"] - 12), rtol=1e-3)
        Path("curve.csv").write_text("12;2,0\n15;2,6\n")
        assert fit("--flux", "curve.csv", "--overwrite").refused("not a light curve")

    def test_an_existing_result_is_refused_before_fitting(self, fit, forbid_fitting):
        assert fit().status == 0
        first = movie_in("out")
        assert fit("--seed", 1, "--overwrite").status == 0
        assert not np.array_equal(movie_in("out"), first)
        forbid_fitting()
        assert fit("--seed", 1).refused("result.nc exists", "--overwrite")
        assert fit("--resume").refused("other data or settings")
        Path("out/movie.hdf5").unlink()
        assert fit("--seed", 1, "--resume").status == 0
        assert Path("out/movie.hdf5").exists()

    def test_a_place_that_cannot_take_the_output_is_refused_before_fitting(self, fit, ndmd, files, forbid_fitting):
        forbid_fitting()
        Path("out").write_text("notes")
        assert fit().refused("is a file")
        Path("movie.nc").write_bytes((files / "ring.uvfits").read_bytes())
        assert ndmd("fit", "movie.nc", "-o", ".", "--overwrite").refused("is an input")

    def test_a_refused_option_does_not_block_the_corrected_command(self, fit):
        Path("curve.txt").write_text("1 2.0\n2 2.6\n")
        assert fit("--flux", "curve.txt").refused("light curve")
        assert fit().status == 0

    @pytest.mark.parametrize("stop", [KeyboardInterrupt, SystemExit], ids=["ctrl-c", "killed"])
    def test_resume_ends_where_an_unbroken_run_does(self, fit, stop):
        with stopped_while_training(stop):
            run = fit()
        if stop is KeyboardInterrupt:
            assert run.status == 130
            assert "--resume" in run.err
            assert nd.open_result("out/result.nc").provenance["interrupted"]
        else:
            assert not Path("out/result.nc").exists()
        assert fit().refused("unfinished", "--resume")
        assert fit("--resume").status == 0
        assert not Path("out/checkpoint.npz").exists()
        assert fit("-o", "unbroken").status == 0
        np.testing.assert_array_equal(movie_in("out"), movie_in("unbroken"))


def test_as_a_program_on_two_threads_it_ends_with_everything_written(files, tmp_path):
    command = [sys.executable, "-m", "ndmd_fast", "fit", files / "ring.uvfits", "--no-gains", "-q"]
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    run = subprocess.run(
        command, capture_output=True, encoding="utf-8", errors="replace", cwd=tmp_path, env=environment
    )
    assert run.returncode == 0, run.stderr[-2000:]
    assert run.stdout.endswith("in ring-fit\n")
    written = {path.name for path in (tmp_path / "ring-fit").iterdir()}
    assert written == {"result.nc", "movie.hdf5", "movie.gif", "summary.png", "report.html"}


def test_the_demo_finds_the_orbit_and_writes_every_file(ndmd):
    run = ndmd("demo", "-q")
    assert run.status == 0, run.err
    assert "Sgr A*" not in run.out + run.err  # it lies there, but is not scattered
    written = {path.name for path in Path("ndmd-demo").iterdir()}
    pictures = {"demo.png", "demo.gif", "summary.png", "movie.gif"}
    assert written == {"observation.uvfits", "result.nc", "movie.hdf5", "report.html", *pictures}
    for name in pictures:
        with Image.open(Path("ndmd-demo", name)) as picture:
            assert (getattr(picture, "n_frames", 1) > 50) == name.endswith(".gif")
    omega = nd.open_result("ndmd-demo/result.nc").spectrum["omega"][0]
    assert 2 * np.pi * 60 / omega == pytest.approx(70, rel=0.02)
    assert ndmd("demo").refused("--overwrite")
    assert ndmd("fit", "ndmd-demo/observation.uvfits", "-o", "ndmd-demo", "--overwrite", *TINY_FLAGS).status == 0
    assert written - {path.name for path in Path("ndmd-demo").iterdir()} == {"demo.png", "demo.gif"}
