"""FITS images, read back by astropy and eht-imaging."""

import dataclasses

import numpy as np
import pytest
import torch
from astropy.io import fits
from astropy.units import Unit
from astropy.wcs import WCS
from small_fits import lattice_model, map_result, sky_result
from small_jets import series_result, still_result

import ndmd_fast as nd
from ndmd_fast.model.bumps import BumpModes
from ndmd_fast.result.beam import Beam

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
PLACE_UAS = 3000.0, -1200.0  # east, north


@pytest.fixture(scope="module")
def point():
    """1 Jy, off the centre of a field that is itself off centre."""
    result = still_result()
    bump = [result.domain.scale_x(PLACE_UAS[0]), result.domain.scale_y(PLACE_UAS[1]), 0.02]
    modes = BumpModes.from_weights(
        torch.tensor([[1 / result.domain.value_scale]]), torch.tensor([np.r_[*bump].tolist()])
    )
    return dataclasses.replace(result, model=type(result.model)(modes, result.model.spectrum).requires_grad_(False))


def sky_offsets_uas(hdu, data):
    """Of every pixel, east and north, by the file's own WCS."""
    rows, columns = np.indices(hdu.data.shape[-2:])
    places = WCS(hdu.header).celestial.pixel_to_world(columns, rows)
    centre = type(places)(data.ra_deg, data.dec_deg, unit="deg", frame="fk5")
    return [each.to_value("uas") for each in centre.spherical_offsets_to(places)]


@pytest.mark.parametrize(
    "grid", [{}, {"npix": 64}, {"npix": 65}, {"x": np.arange(60) * 90, "y": np.arange(-41, 0) * 60}]
)
def test_a_point_lands_where_it_is(point, grid, tmp_path):
    point.export_movie(tmp_path / "image.fits", **grid)
    with fits.open(tmp_path / "image.fits") as hdus:
        hdus.verify("exception")
        image, header = hdus[0].data, hdus[0].header
        assert image.shape[:2] == (1, 1) and image.sum() == pytest.approx(1, rel=1e-3) and header["CDELT1"] < 0
        assert [(image * each).sum() for each in sky_offsets_uas(hdus[0], point.data)] == pytest.approx(
            PLACE_UAS, abs=3
        )
        assert (header["BUNIT"], header["CRVAL3"], header["DATE-OBS"][:10]) == ("Jy/pixel", 15e9, "2010-01-01")


@pytest.mark.parametrize(("npix", "beam"), [(None, False), (96, (2000, 900, 25)), (97, False)])
def test_eht_imaging_finds_the_point_there_too(point, npix, beam, tmp_path):
    ehtim = pytest.importorskip("ehtim")
    point.export_movie(tmp_path / "image.fits", npix=npix, fov_uas=npix and 14e3, beam=beam)
    image = ehtim.image.load_fits(str(tmp_path / "image.fits"))
    uv = 2e6 * np.eye(2)
    vis = image.sample_uv(uv, ttype="direct", verbose=False)[0]
    assert np.angle(vis) / (2 * np.pi * 2e6) / ehtim.RADPERUAS == pytest.approx(PLACE_UAS, abs=3)
    assert image.total_flux() == pytest.approx(1, rel=1e-3) and (image.rf, image.mjd) == (15e9, 55197)


@pytest.mark.parametrize("angle", [-60, 25])
def test_a_tilted_beam_keeps_its_angle_and_a_point_its_flux(point, angle, tmp_path):
    point.export_movie(tmp_path / "image.fits", beam=(3000, 1500, angle), std=True)
    with fits.open(tmp_path / "image.fits") as hdus:
        image, header = hdus[0].data[0, 0], hdus[0].header
        east, north = (each - at for each, at in zip(sky_offsets_uas(hdus[0], point.data), PLACE_UAS, strict=True))
        assert np.angle((image * (north + 1j * east) ** 2).sum(), deg=True) / 2 == pytest.approx(angle, abs=0.5)
        assert [header["BMAJ"] * 3600e6, header["BMIN"] * 3600e6, header["BPA"]] == pytest.approx([3000, 1500, angle])
        assert image.max() == pytest.approx(1, rel=0.06) and Unit(header["BUNIT"], format="fits") == "Jy/beam"


def test_the_default_grid_resolves_the_beam(point, tmp_path):
    point.export_movie(tmp_path / "image.fits", fov_uas=60e3, beam=True)
    header = fits.getheader(tmp_path / "image.fits")
    assert 4 <= header["BMIN"] / header["CDELT2"] < 4.1


def test_the_beam_of_the_data_is_long_where_baselines_are_short():
    data = still_result().data
    turn = np.radians(30)  # baselines a third as long towards this angle east of north
    along, across = np.random.default_rng(0).normal(size=(2, len(data))) * [[3e7], [9e7]]
    u, v = along * np.sin(turn) + across * np.cos(turn), along * np.cos(turn) - across * np.sin(turn)
    assert Beam.of(dataclasses.replace(data, u=u, v=v)) == pytest.approx((2577, 859, 30), rel=0.06)


def test_the_error_in_a_beam_is_that_of_the_restored_draws(tmp_path):
    result, axis = series_result(), np.arange(20, -20, -1) * 400.0
    options = {"time": result.times[[0, -1]], "x": axis, "y": -axis}
    result.export_movie(tmp_path / "cube.fits", beam=2000, std=True, **options)
    misses = Beam(2000, 2000, 0).restore((result.sample_movies(**options) - result.movie(**options)).values, axis, axis)
    expected = np.sqrt(np.square(misses).mean(0))
    np.testing.assert_allclose(fits.getdata(tmp_path / "cube.fits", "STD")[0], expected, atol=1e-4 * expected.max())


def test_a_cube_has_the_date_of_each_frame(tmp_path):
    result = series_result()
    result.export_movie(tmp_path / "epochs.fits", npix=64, beam=2000, std=True)
    with fits.open(tmp_path / "epochs.fits") as hdus:
        assert hdus[0].data.shape == hdus["STD"].data.shape == (1, 4, 64, 64)
        assert [date[:7] for date in hdus["TIMES"].data["DATE"]] == ["2010-01", "2010-09", "2011-08", "2012-04"]
        assert 0 < hdus["STD"].data.max() < 0.1 * hdus[0].data.max()
    result.export_movie(tmp_path / "even.fits", ["2010-03-01", "2010-03-11", "2010-03-21"], 16)
    wcs = WCS(fits.getheader(tmp_path / "even.fits"))
    assert wcs.sub([3]).pixel_to_world(2).iso[:16] == "2010-03-21 00:00"
    assert wcs.wcs.restfrq == 15e9


def test_any_fit_of_the_sky_can_be_written(tmp_path):
    result = sky_result()
    result.export_movie(tmp_path / "ring.fits", npix=9)
    assert np.array_equal(fits.getdata(tmp_path / "ring.fits")[0, :, ::-1], result.movie(npix=9))


@pytest.mark.parametrize(
    ("name", "options", "phrase"),
    [
        ("a.fits", {"beam": 0.8}, "1 mas is 1000"),
        ("a.fits", {"beam": (1000, 2000, 0)}, "major axis first"),
        ("a.fits", {"beam": (1000, 900)}, "major, minor, angle"),
        ("a.fits", {"x": [0, 1, 3], "y": [0, 1]}, "evenly spaced"),
        ("a.nc", {"beam": True}, "only a FITS image"),
    ],
)
def test_mistakes_are_refused(point, name, options, phrase, tmp_path):
    with pytest.raises(nd.InputError, match=phrase):
        point.export_movie(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_a_map_is_not_written_as_fits(tmp_path):
    with pytest.raises(nd.InputError, match="only for images of the sky"):
        map_result(lattice_model(np.ones((1, 4, 6)))).export_movie(tmp_path / "map.fits")
