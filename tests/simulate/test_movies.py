import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import ndmd_fast as nd
from ndmd_fast import InputError, simulate

HOURS = 13 + np.arange(12) / 60


@pytest.fixture(scope="module")
def movie():
    return simulate.hot_spot(centre_uas=(8, -4)).movie(HOURS, npix=32, fov_uas=160)


def assert_same(scene, movie):
    np.testing.assert_allclose(scene.movie(HOURS, npix=32, fov_uas=160), movie, atol=1e-7)


def write_fits(path, frame, hour=None, **cards):
    header = fits.Header({"CDELT1": -5 / 3.6e9, "CDELT2": 5 / 3.6e9} | cards)
    if hour is not None:
        header["MJD"] = 57850 + hour / 24
    fits.writeto(path, np.asarray(frame)[..., ::-1, :], header)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_in_other_units_and_orders(movie, tmp_path, engine):
    other = movie.sortby(["x", "y"]).transpose("x", "time", "y")
    other = other.assign_coords({name: (name, other[name].values / 1e3, {"units": "mas"}) for name in "xy"})
    other["time"] = np.datetime64("2017-04-07T13:00") + np.arange(12) * np.timedelta64(1, "m")
    other.to_netcdf(tmp_path / "movie.nc", engine=engine)
    scene = simulate.load_movie(tmp_path / "movie.nc")
    assert_same(scene, movie)
    assert scene.target.mjd == 57850


def test_fits_frames_are_ordered_by_date_or_by_number(movie, tmp_path):
    for index, frame in enumerate(movie):
        write_fits(tmp_path / f"dated{20 - index}.fits", frame, HOURS[index])
        write_fits(tmp_path / f"plain{index}.fits", frame)
    assert_same(simulate.load_movie(tmp_path / "dated*"), movie)
    assert_same(simulate.load_movie(tmp_path / "plain*", frame_seconds=60, start_hours=13), movie)
    with pytest.raises(InputError, match="frame_seconds"):
        simulate.load_movie(tmp_path / "plain*")


def test_fits_cube_in_jansky_per_beam(movie, tmp_path):
    pixels_per_beam = np.pi / (4 * np.log(2)) * 4 * 2
    write_fits(tmp_path / "cube.fits", movie * pixels_per_beam, BUNIT="JY/BEAM", BMAJ=20 / 3.6e9, BMIN=10 / 3.6e9)
    assert_same(simulate.load_movie(tmp_path / "cube.fits", frame_seconds=60, start_hours=13), movie)


def test_a_simulations_own_units_need_a_scale(movie):
    grmhd = movie.sortby("x").assign_attrs(units="erg/s")
    grmhd = grmhd.assign_coords({name: (name, grmhd[name].values / 5, {"units": "M"}) for name in "xy"})
    with pytest.raises(InputError, match="fov_uas"):
        simulate.load_movie(grmhd)
    with pytest.raises(InputError, match="flux_jy"):
        simulate.load_movie(grmhd, fov_uas=160)
    assert_same(simulate.load_movie(grmhd * 7, fov_uas=160, flux_jy=float(movie.sum()) / 12), movie)


def test_a_clock_from_zero_moves_to_the_best_window(movie):
    data = simulate.observe(simulate.load_movie(movie.assign_coords(time=HOURS - 13)))
    assert (len(data), data.time[0]) == (12 * 21, 12.6)


def test_resampling_keeps_flux_and_position(movie):
    scene = simulate.load_movie(movie)
    for npix in (13, 50):
        frame = scene.movie(13, npix=npix)[0]
        assert frame.sum() == pytest.approx(1, abs=0.01)
        assert (frame * frame.x).sum() == pytest.approx(float((movie[0] * movie.x).sum()), abs=0.3)


def test_faults_name_their_cause(movie, tmp_path):
    (tmp_path / "notes.txt").write_text("no movie")
    movie.to_netcdf(tmp_path / "whole.nc", engine="h5netcdf")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "whole.nc").read_bytes()[:3000])
    faults = {
        "no such file": lambda: simulate.load_movie(tmp_path / "absent.h5"),
        "not a readable movie": lambda: simulate.load_movie(tmp_path / "notes.txt"),
        "cut.nc cannot be read": lambda: simulate.load_movie(tmp_path / "cut.nc"),
        "NaN": lambda: simulate.load_movie(movie.where(movie.x > 0)),
        "variable=": lambda: simulate.load_movie(xr.Dataset({"a": movie, "b": movie})),
        "has no frame at": lambda: simulate.observe(simulate.load_movie(movie), duration_hours=1),
        "finer pixels": lambda: simulate.observe(simulate.load_movie(movie, fov_uas=1600)),
    }
    for cause, attempt in faults.items():
        with pytest.raises(InputError, match=cause):
            attempt()


def test_uvfits_round_trip_across_midnight(tmp_path):
    data = simulate.observe(simulate.hot_spot(), array="ngeht", start_hours=22, duration_hours=6, cadence_seconds=1800)
    simulate.write_uvfits(data, tmp_path / "obs.uvfits")
    back = nd.load(tmp_path / "obs.uvfits")
    for column in ("time", "u", "v", "vis", "sigma", "ra_deg", "dec_deg", "frequency_hz"):
        np.testing.assert_allclose(getattr(back, column), getattr(data, column), rtol=1e-6)
    assert (back.station2.tolist(), back.mjd, back.source) == (data.station2.tolist(), data.mjd, "SGRA")
    with pytest.raises(FileExistsError):
        simulate.write_uvfits(data, tmp_path / "obs.uvfits")


def test_uvfits_turns_reversed_baselines_round(tmp_path):
    scene = simulate.ring_with_spot()
    data = simulate.observe(scene, array=simulate.ARRAYS["eht2017"][::-1], duration_hours=0, noise=False)
    simulate.write_uvfits(data, tmp_path / "obs.uvfits")
    back = nd.load(tmp_path / "obs.uvfits")
    np.testing.assert_allclose(back.vis, scene.visibilities(back.time, back.u, back.v), atol=1e-5)
    np.testing.assert_allclose(back.u, -data.u, rtol=1e-6)
