"""Every experiment at its quick size. Scores mean little there, except those of problems that are easy."""

import numpy as np
import pytest

from ndmd_fast import simulate

FAST = "NeuralDMD, fast recipe"
# It is slow to start, and is tested with the other rivals.
SKIP = ("--skip", "resolve")


def scores(table, column):
    return table[table.status == "ran"].groupby("method")[column].mean()


def test_black_holes(quick, output):
    pytest.importorskip("ehtim")
    table = quick("black_holes", *SKIP)
    assert all("stand-in" in name for name in table("black_holes").problem)
    error = scores(table("black_holes").query("not problem.str.contains('gains')"), "error")
    assert set(error.index) >= {FAST, "NeuralDMD, paper recipe", "MLP", "optDMD + TV", "StarWarps"}
    assert error[FAST] < error["true mean image"]
    assert table("black_holes").query("method == 'resolve'").status.tolist() == ["skipped"]
    blurred = table("black_holes_blur").query("method == @FAST").groupby("blur_uas").error.mean()
    assert blurred.is_monotonic_decreasing
    assert (output / "black_holes_face-on_eht2017_motion.png").stat().st_size > 5000


def test_hot_spot(quick):
    strongest = quick("hot_spot")("hot_spot_harmonics").query("method == @FAST").iloc[0]
    assert (strongest.harmonic, strongest.relative_error) == (1, pytest.approx(0, abs=0.02))


def test_ablations(quick):
    pytest.importorskip("ehtim")
    table = quick("ablations")
    assert len(table("ablations")) == 16 and np.isfinite(table("ablations").error_mean).all()
    assert table("ablations").error_mean[:8].nunique() == 8  # every change reached the fit
    assert (table("sweeps").status == "ran").all() and len(table("sweeps")) == 8
    assert scores(table("recipes"), "error").idxmin() == FAST


def test_a_users_movie_replaces_the_stand_in(quick, tmp_path):
    pytest.importorskip("ehtim")
    simulate.jet().movie(np.arange(32) / 10, npix=32).to_netcdf(tmp_path / "grmhd.nc", engine="h5netcdf")
    table = quick("ablations", "--part", "recipes", "--movie", tmp_path / "grmhd.nc", "--skip", "fast")
    assert set(table("recipes").problem) == {"grmhd.nc, eht2017"}


def test_wind_at_listed_stations(quick, real_data, tmp_path):
    sites = np.random.default_rng(0).uniform([50.9, 152], [55.7, 167], (30, 2))
    rows = [f"{lat},{lon - 360}" for lat, lon in [*sites, (40, 260)]]
    (tmp_path / "sites.csv").write_text("\n".join(["LAT,LON", *rows]))
    table = quick("wind", "--stations", tmp_path / "sites.csv")("wind")
    assert set(table.problem) == {"ERA5 wind, 30 stations"}
    rmse = scores(table, "rmse")
    assert rmse[FAST] < 1.2 * rmse["spline"] < 2.5


def test_waves(quick):
    table = quick("waves")("waves").set_index(["regime", "method"])
    assert np.isfinite(table.rmse).all() and len(table) == 4
    assert table.rmse["in distribution", FAST] < 0.1


def test_wakes(quick, real_data):
    table = quick("wakes", "--reynolds")("wakes").set_index("method")
    assert table.psnr[FAST] > table.psnr["persistence"]
    assert table.falls_to_persistence_at[FAST] != ""


def test_the_simulated_wake_sheds_vortices():
    pytest.importorskip("xlb")
    from harness.cylinder_flow import simulate_wake

    for reynolds in (200, 5200):  # one after the other, as the experiment has them
        wake = simulate_wake(reynolds=reynolds, cells=8, pixels=4, settle=15, frames=50, step=0.5)
        probe = wake["vorticity"][:, 7:9, 14].mean(1)
        strouhal = np.fft.rfftfreq(1000, 0.5)[abs(np.fft.rfft(probe - probe.mean(), 1000)).argmax()]
        assert probe.std() > 0.3 and 0.17 < strouhal < 0.25


def test_real_data(quick, real_data):
    table = quick("eht_data")
    assert table("m87").closure_phase[0] < 3
    assert table("sgra").mean_image_correlation[0] == pytest.approx(1)
    assert table("sgra").mean_image_correlation[1] < 0.999


def test_missing_data_is_a_usage_error(quick, tmp_path, capsys):
    with pytest.raises(SystemExit):
        quick("wind", "--era5", tmp_path / "absent.nc")
    assert "absent.nc does not exist; give --era5" in capsys.readouterr().err
