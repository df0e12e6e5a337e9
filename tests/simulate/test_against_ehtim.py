import numpy as np
import pytest

from ndmd_fast import analysis, simulate
from ndmd_fast.data.units import RADIANS_PER_UAS

ehtim = pytest.importorskip("ehtim")
pytestmark = pytest.mark.filterwarnings("ignore")

SKY = simulate.SGR_A
SCENE = simulate.ring_with_spot(centre_uas=(6, -3))


def ehtim_image(hour):
    frame = SCENE.movie(hour, npix=64, fov_uas=160).values[0]
    return ehtim.image.Image(
        frame, 2.5 * RADIANS_PER_UAS, SKY.ra_deg / 15, SKY.dec_deg, rf=SKY.frequency_hz, mjd=SKY.mjd, time=hour,
        source=SKY.source, pulse=ehtim.observing.pulses.deltaPulse2D,
    )  # fmt: skip


def assert_same_rows(ours, table, *, uv_error, vis_error):
    theirs = {(round(row["time"] * 60), row["t1"], row["t2"]): row for row in table}
    assert len(theirs) == len(ours)
    for index, (hour, first, second) in enumerate(zip(ours.time, ours.station1, ours.station2, strict=True)):
        same_way = (round(hour * 60), first, second) in theirs
        row = theirs[(round(hour * 60), first, second) if same_way else (round(hour * 60), second, first)]
        sign, vis = (1, row["vis"]) if same_way else (-1, row["vis"].conj())
        assert (ours.u[index], ours.v[index]) == pytest.approx((sign * row["u"], sign * row["v"]), abs=uv_error)
        assert ours.sigma[index] == pytest.approx(row["sigma"], rel=1e-5)
        assert abs(ours.vis[index] - vis) < vis_error


@pytest.mark.parametrize(("array", "hour"), [("eht2017", 12.6), ("ngeht", 4.0), ("ngeht+", 9.0)])
def test_coverage_noise_level_and_visibilities(array, hour):
    stations = simulate.ARRAYS[array]
    table = np.zeros(len(stations), ehtim.const_def.DTARR)
    table["site"] = [station.name for station in stations]
    table["x"], table["y"], table["z"] = np.transpose([station.position_m for station in stations])
    table["sefdr"] = table["sefdl"] = [station.sefd_jy for station in stations]
    blank = ehtim.array.Array(table).obsdata(
        SKY.ra_deg / 15, SKY.dec_deg, SKY.frequency_hz, 2e9, 60, 60, hour, hour + 0.01, mjd=SKY.mjd, tau=0.0
    )
    theirs = ehtim_image(hour).observe_same_nonoise(blank, ttype="direct")
    ours = simulate.observe(SCENE, array=array, start_hours=hour, duration_hours=0, noise=False, fractional_noise=0)
    # UT1 was 0.46 s from UTC, which moves the longest baseline by 3e5 wavelengths.
    assert_same_rows(ours, theirs.data, uv_error=5e5, vis_error=3e-4)


def test_ehtim_reads_our_uvfits(tmp_path):
    ours = simulate.observe(SCENE, cadence_seconds=1200, gains=True)
    simulate.write_uvfits(ours, tmp_path / "obs.uvfits")
    theirs = ehtim.obsdata.load_uvfits(str(tmp_path / "obs.uvfits"))
    assert_same_rows(ours, theirs.data, uv_error=2e3, vis_error=1e-6)
    assert (theirs.mjd, theirs.rf, theirs.ra * 15) == pytest.approx((SKY.mjd, SKY.frequency_hz, SKY.ra_deg), rel=1e-9)


def test_we_read_ehtims_movies(tmp_path, monkeypatch):
    monkeypatch.setattr(np, "string_", np.bytes_, raising=False)  # ehtim writes HDF5 with this name from NumPy 1
    hours = [13.0, 13.1, 13.3]
    movie = ehtim.movie.merge_im_list([ehtim_image(hour) for hour in hours])
    movie.save_hdf5(str(tmp_path / "movie.h5"))
    (tmp_path / "frames").mkdir()
    movie.save_fits(str(tmp_path / "frames/frame"))
    for source in ("movie.h5", "frames"):
        scene = simulate.load_movie(tmp_path / source)
        np.testing.assert_allclose(scene.movie(hours), SCENE.movie(hours, fov_uas=160), atol=1e-8)
        assert (scene.target.ra_deg, scene.target.mjd) == pytest.approx((SKY.ra_deg, SKY.mjd), rel=1e-9)


def test_scattering_is_the_known_blur_plus_a_seeded_ripple():
    options = {"duration_hours": 0, "noise": False, "array": "ngeht"}
    clear = simulate.observe(SCENE, **options)
    first, again, other = (simulate.observe(simulate.scatter(SCENE, seed=seed), **options) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first.vis, again.vis)
    assert 0.002 < abs(first.vis - other.vis).max() < 0.5
    bright = (abs(clear.vis) > 0.4) & (np.hypot(clear.u, clear.v) > 4e9)
    dimmed, restored = (np.median(abs(data.vis / clear.vis)[bright]) for data in (first, first.deblur()))
    assert dimmed < 0.85 and restored == pytest.approx(1, abs=0.06)


def test_cross_hands_and_polarisation_figures():
    scene = simulate.polarise(SCENE, uniform=0.1, angle_deg=25, disorder=0.2)
    ours = simulate.observe(scene, start_hours=13, duration_hours=0, noise=False)
    image, frames = ehtim_image(13), [scene.movie(13, npix=64, fov_uas=160, stokes=name) for name in "IQU"]
    image.add_qu(frames[1].values[0], frames[2].values[0])
    image.add_v(np.zeros((64, 64)))
    theirs = image.sample_uv(np.c_[ours.u, ours.v], polrep_obs="circ", ttype="direct")
    np.testing.assert_allclose([ours.rl, ours.lr], theirs[2:], atol=2e-3)
    figures = analysis.polarisation_figures(*frames, centre_uas=(0, 0)).squeeze()
    assert [figures.net_fraction, figures.mean_fraction] == pytest.approx([image.lin_polfrac(), image.mavg()])
    assert np.radians(figures.net_angle) == pytest.approx(image.evpa())
    beta2 = figures.beta2 * np.exp(1j * np.radians(figures.beta2_angle))
    assert complex(beta2) == pytest.approx(image.betamodes([2], verbose=False)[0], abs=0.01)


def test_scattering_acts_alike_on_q_and_u():
    scene = simulate.scatter(simulate.polarise(SCENE, spiral=0, uniform=0.2, angle_deg=45), npix=65)
    np.testing.assert_allclose(scene.movie(13, stokes="U"), 0.2 * scene.movie(13), atol=1e-12)
