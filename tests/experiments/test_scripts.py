"""Every experiment at its quick size. Scores mean little there, except those of problems that are easy."""

import sys

import numpy as np
import pytest

from ndmd_fast import simulate

FAST = "NeuralDMD, fast recipe"
# resolve is slow to start, and is tested with the other rivals. The neural recipe costs a second search.
SKIP = ("--skip", "resolve", "neural recipe")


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
    strongest = quick("hot_spot")("hot_spot_harmonics").groupby("method").first()
    for method in (FAST, "NeuralDMD, neural recipe"):
        assert (strongest.harmonic[method], strongest.relative_error[method]) == (1, pytest.approx(0, abs=0.02))


def test_ablations(quick):
    pytest.importorskip("ehtim")
    table = quick("ablations", *SKIP)
    assert len(table("ablations")) == 16 and np.isfinite(table("ablations").error_mean).all()
    assert table("ablations").error_mean[:8].nunique() == 8  # every change reached the fit
    assert (table("sweeps").status == "ran").sum() == 8
    assert scores(table("recipes"), "error").idxmin() == FAST


def test_a_users_movie_replaces_the_stand_in(quick, tmp_path):
    pytest.importorskip("ehtim")
    simulate.jet().movie(np.arange(32) / 10, npix=32).to_netcdf(tmp_path / "grmhd.nc", engine="h5netcdf")
    table = quick("ablations", "--part", "recipes", "--movie", tmp_path / "grmhd.nc", *SKIP, "fast")
    assert set(table("recipes").problem) == {"grmhd.nc, eht2017"}


def test_wind_at_listed_stations(quick, real_data, tmp_path):
    sites = np.random.default_rng(0).uniform([50.9, 152], [55.7, 167], (30, 2))
    rows = [f"{lat},{lon - 360}" for lat, lon in [*sites, (40, 260)]]
    (tmp_path / "sites.csv").write_text("\n".join(["LAT,LON", *rows]))
    table = quick("wind", "--stations", tmp_path / "sites.csv", *SKIP)("wind")
    assert set(table.problem) == {"ERA5 wind, 30 stations"}
    rmse = scores(table, "rmse")
    assert rmse[FAST] < 1.2 * rmse["spline"] < 2.5


def test_waves(quick):
    table = quick("waves", *SKIP)("waves").set_index(["regime", "method"])
    assert np.isfinite(table.rmse).sum() == 6
    assert table.rmse["in distribution", FAST] < 0.1


def test_wakes_without_their_extra(quick, real_data, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "xlb", None)
    table = quick("wakes", *SKIP)("wakes").set_index("method")
    assert 'left out flow at Re 200: needs xlb; install it with pip install ".[wakes]"' in capsys.readouterr().out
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
    assert table("sgra").mean_image_correlation[1] < 0.999


def test_flows_of_a_users_own(quick, tmp_path):
    scene, hours = simulate.ring_with_spot(), np.linspace(12.6, 14.2, 13)
    simulate.write_uvfits(simulate.observe(scene, cadence_seconds=60), tmp_path / "ring_eht2017.uvfits")
    np.savez(tmp_path / "ring.truth.npz", movie=scene.movie(hours, 32, 200).values[:, None], hours=hours, fov_uas=200)
    error = scores(quick("flows", "--flows", tmp_path, *SKIP, "StarWarps", "paper")("flows"), "blurred_error")
    assert error[FAST] < error["true mean image"] < error["MLP"]


@pytest.mark.parametrize(("script", "option"), [("wind", "--era5"), ("flows", "--flows"), ("eht_data", "--sgra")])
def test_public_data_may_be_absent_but_named_data_may_not(script, option, quick, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("NDMD_TEST_DATA", str(tmp_path))
    quick(script)
    assert f"not found; give {option}" in capsys.readouterr().out
    with pytest.raises(SystemExit, match=f"absent does not exist; check {option}"):
        quick(script, option, tmp_path / "absent")
