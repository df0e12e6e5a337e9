import numpy as np
import pytest

from ndmd_fast import InputError, simulate
from ndmd_fast.data.units import RADIANS_PER_UAS

SCENES = ["still_ring", "ring_with_spot", "hot_spot", "double_source", "jet", "turbulent_disk"]
SHORT = {"cadence_seconds": 600}


@pytest.mark.parametrize(
    ("array", "stations", "baselines"), [("eht2017", 8, 21), ("ngeht", 15, 55), ("ngEHT+", 23, 153)]
)
def test_arrays_have_the_papers_stations(array, stations, baselines):
    data = simulate.observe(simulate.hot_spot(), array=array, **SHORT)
    assert len(simulate.ARRAYS[array.lower()]) == stations
    assert len(data) / len(np.unique(data.time)) == pytest.approx(baselines, rel=0.1)


def test_default_window_is_the_best_time_of_2017():
    data = simulate.observe(simulate.hot_spot())
    assert len(data) == 97 * 21
    assert (data.time[0], data.time[-1]) == pytest.approx((12.6, 14.2))
    assert "PV" not in {*data.station1, *data.station2}


def test_hot_spot_matches_its_closed_form():
    data = simulate.observe(simulate.hot_spot(centre_uas=(12, -7)), noise=False, **SHORT)
    east, north = 12 + 25 * np.sin(9.8 * data.time), -7 + 25 * np.cos(9.8 * data.time)
    u, v = data.u * RADIANS_PER_UAS, data.v * RADIANS_PER_UAS
    expected = np.exp(-2 * (np.pi * 10) ** 2 * (u**2 + v**2) + 2j * np.pi * (u * east + v * north))
    np.testing.assert_allclose(data.vis, expected, atol=1e-5)


@pytest.mark.parametrize("name", SCENES)
def test_visibilities_are_the_transform_of_the_movie(name):
    scene = getattr(simulate, name)(size_uas=70, flux_jy=0.5, centre_uas=(20, -10))
    data = simulate.observe(scene, duration_hours=0, noise=False)
    frame = scene.movie(12.6, npix=300)[0]
    along_x, along_y = (
        np.exp(2j * np.pi * RADIANS_PER_UAS * np.outer(f, frame[a])) for f, a in ((data.u, "x"), (data.v, "y"))
    )
    np.testing.assert_allclose(data.vis, ((along_y @ frame.values) * along_x).sum(1), atol=3e-4)


@pytest.mark.parametrize("name", SCENES)
def test_mean_flux_is_as_asked(name):
    movie = getattr(simulate, name)(flux_jy=3).movie(np.linspace(0, 40, 60), npix=48)
    assert movie.sum(("y", "x")).mean() == pytest.approx(3, rel=0.04)
    assert movie.min() >= 0


def test_turbulence_is_one_movie_however_it_is_cut_and_loses_coherence():
    scene = simulate.turbulent_disk(omega=0, coherence_hours=0.5, inclination_deg=60, seed=3)
    hours = np.arange(80) * 0.1
    movie = scene.movie(hours, npix=32).values
    np.testing.assert_allclose(scene.movie(hours[41], npix=32)[0], movie[41])
    moving = movie - movie.mean(0)
    memory = [(moving[step:] * moving[:-step]).mean() / moving.var() for step in (1, 20)]
    assert memory[0] > 0.85 and abs(memory[1]) < 0.25


def test_truth_scores_a_chi2_of_one_and_the_seed_repeats():
    options = {"scene": simulate.hot_spot(), "array": "ngeht"}
    clean, noisy = simulate.observe(**options, noise=False), simulate.observe(**options, seed=4)
    assert np.mean(abs((noisy.vis - clean.vis) / noisy.sigma) ** 2) / 2 == pytest.approx(1, abs=0.05)
    np.testing.assert_array_equal(noisy.vis, simulate.observe(**options, seed=4).vis)


def test_gains_are_those_drawn_and_factor_by_station():
    scene = simulate.ring_with_spot()
    clean, corrupted = (simulate.observe(scene, noise=False, gains=gains, seed=2, **SHORT) for gains in (False, True))
    hours, frame = np.unique(clean.time, return_inverse=True)
    names = sorted({*clean.station1, *clean.station2})
    gains = simulate.GainErrors().draw(hours, names, seed=2)
    first, second = (gains[frame, np.searchsorted(names, each)] for each in (clean.station1, clean.station2))
    np.testing.assert_allclose(corrupted.vis, first * second.conj() * clean.vis)


def test_gain_errors_have_the_stated_sizes():
    gains = simulate.GainErrors(offset=0.2, drift=0.05).draw(np.arange(400) / 4, [str(n) for n in range(400)])
    log_amplitude = np.log(abs(gains))
    drift = log_amplitude - log_amplitude.mean(0)
    assert log_amplitude.mean(0).std() == pytest.approx(0.2, rel=0.1)
    assert drift.std() == pytest.approx(0.05, rel=0.03)
    assert (drift[1:] * drift[:-1]).mean() / drift.var() == pytest.approx(np.exp(-1), abs=0.02)
    assert abs((gains / abs(gains)).mean()) < 0.01


def test_scans_leave_gaps():
    data = simulate.observe(simulate.hot_spot(), duration_hours=0.5, scan_minutes=4, gap_minutes=8)
    assert np.round((np.unique(data.time) - 12.6) * 60).tolist() == [0, 1, 2, 3, 12, 13, 14, 15, 24, 25, 26, 27]


def test_coverage_is_copied_from_a_real_file(real_data):
    import ndmd_fast as nd

    path = real_data / "uvfits/ngehtsim_datafile_0000_230GHz.uvfits"
    real, copy = nd.load(path), simulate.observe(simulate.hot_spot(), array=path, fractional_noise=0)
    for column in ("time", "u", "v", "sigma", "station1", "dec_deg", "mjd"):
        np.testing.assert_array_equal(getattr(copy, column), getattr(real, column))
    assert abs(copy.vis).max() < 1.5


def test_baselines_match_the_real_2017_campaign(real_data):
    import ndmd_fast as nd

    real = nd.load(real_data / "eht/ER6_SGRA_2017_097_lo_hops_netcal-LMTcal-besttime_StokesI.uvfits")
    real = real.select(stations=["AA", "JC"])
    target = simulate.Target("SGRA", real.ra_deg, real.dec_deg, real.frequency_hz, real.mjd)
    ours = simulate.observe(simulate.hot_spot(), target=target, start_hours=real.time[0], duration_hours=0)
    ours = ours.select(stations=["ALMA", "JCMT"])
    # The real file includes 17 years of precession, which the simulator leaves out.
    assert (ours.u[0], ours.v[0]) == pytest.approx((real.u[0], real.v[0]), rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"array": "vla"}, "choose from eht2017"),
        ({"start_hours": 22}, "no two stations"),
        ({"cadence_seconds": 0}, "cadence_seconds"),
        ({"cadence_seconds": 1e-9}, "too many"),
        ({"duration_hours": float("nan")}, "duration_hours"),
        ({"gap_minutes": 5}, "scan_minutes"),
        ({"gains": simulate.GainErrors(offset={"ALMA": 0.1})}, "leave out APEX"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        simulate.observe(simulate.hot_spot(), **options)
