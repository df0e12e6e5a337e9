"""Each FITS frame is read by its own header."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose

import ndmd_fast as nd
from ndmd_fast.simulate.movie_files import read_movie

PIXEL_DEG = 10 / 3.6e9
AXES = {"RA---SIN": (150, -PIXEL_DEG, 5), "DEC--SIN": (60, PIXEL_DEG, 4), "FREQ": (43e9, 1, 1), "STOKES": (1, 1, 1)}


def frame(path, order=tuple(AXES), peak=1.0, history=(), **cards):
    """A point of `peak`, 20 µas east and 10 north of the reference pixel. `order` lists the axes, fastest first."""
    cube = np.zeros((9, 7, 1, 3))
    cube[2, 4, 0] = peak * np.array([1, 0.1, 0.2])
    header = fits.Header([("HISTORY", line) for line in history])
    for number, name in enumerate(order, 1):
        header.update(
            zip((f"{key}{number}" for key in ("CTYPE", "CRVAL", "CDELT", "CRPIX")), (name, *AXES[name]), strict=True)
        )
    header.update({key.replace("_", "-"): value for key, value in cards.items()})
    fits.writeto(path, cube.transpose([list(AXES).index(name) for name in order[::-1]]), header)
    return path


def flux_and_place(movie):
    flux = movie.values.sum((1, 2))
    return flux, movie.values.sum(1) @ movie.x.values / flux, movie.values.sum(2) @ movie.y.values / flux


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 0, 3, 2), (3, 2, 0, 1), (2, 1, 3, 0)])
def test_axes_in_any_order(tmp_path, order):
    path = frame(tmp_path / "a.fits", [list(AXES)[axis] for axis in order])
    movie = read_movie(path, None)
    assert_allclose(np.ravel(flux_and_place(movie)), [1, 20, 10])
    assert (movie.target.ra_deg, movie.target.dec_deg, movie.target.frequency_hz) == (150, 60, 43e9)
    assert read_movie(path, "U").sum() == 0.2


def test_each_frame_has_its_own_beam_and_unit(tmp_path):
    area = np.pi / np.log(16)
    said = f"AIPS   CLEAN BMAJ= {4 * PIXEL_DEG:.6E} BMIN= {PIXEL_DEG:.6E} BPA=   0.00"
    paths = [
        frame(tmp_path / "a.fits", peak=6 * area, BUNIT="JY/BEAM", BMAJ=3 * PIXEL_DEG, BMIN=2 * PIXEL_DEG),
        frame(tmp_path / "b.fits", peak=4e3 * area, BUNIT="mJy/beam", history=[said]),
        frame(tmp_path / "c.fits", BUNIT="Jy/pixel"),
    ]
    assert_allclose(flux_and_place(read_movie(paths, None))[0], 1, rtol=1e-5)
    with pytest.raises(nd.InputError, match=r"d.fits is in Jy/beam and a.fits in Jy"):
        read_movie([*paths, frame(tmp_path / "d.fits", BUNIT="Jy/beam")], None)


def test_each_frame_has_its_own_centre(tmp_path):
    changes = [{}, {"CRPIX1": 9}, {"CRPIX2": 4.25}, {"CRVAL1": 150 + 3 * PIXEL_DEG, "CRVAL2": 60 - 2 * PIXEL_DEG}]
    paths = [frame(tmp_path / f"{number}.fits", **cards) for number, cards in enumerate(changes)]
    ra, dec = np.array([WCS(fits.getheader(path)).celestial.pixel_to_world_values(2, 4) for path in paths]).T
    assert_allclose(
        flux_and_place(read_movie(paths, None)), [[1] * 4, (ra - 150) * 1.8e9, (dec - 60) * 3.6e9], atol=1e-2
    )
    with pytest.raises(nd.InputError, match="another part of the sky"):
        read_movie([paths[0], frame(tmp_path / "far.fits", CRVAL2=61)], None)


def test_each_frame_has_its_own_date(tmp_path):
    dates = [
        {"DATE_OBS": "2020-06-01T01:30:00"},
        {"DATE_OBS": "2020-05-31", "TIME_OBS": "02:00:00"},
        {"MJD_OBS": 59000.5},
    ]
    movie = read_movie([frame(tmp_path / f"{n}.fits", peak=n + 1, **cards) for n, cards in enumerate(dates)], None)
    assert_allclose([movie.time, flux_and_place(movie)[0]], [[2, 12, 25.5], [2, 3, 1]])


def test_a_cube_with_an_axis_of_time(tmp_path):
    path = frame(tmp_path / "a.fits", CTYPE4="TIME", CRVAL4=1800, CDELT4=900, CUNIT4="s", MJDREF=59000.0)
    assert_allclose(read_movie(path, None).time, [0.5, 0.75, 1])
