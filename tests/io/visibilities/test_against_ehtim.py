"""Signs, conjugation, noise and scattering follow eht-imaging."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ndmd_fast as nd

ehtim = pytest.importorskip("ehtim")
EAST_RAD, NORTH_RAD = 3 * 5 * ehtim.RADPERUAS, 1 * 5 * ehtim.RADPERUAS
POLARISED = 0.2 * np.exp(2j * np.radians(30))


@pytest.fixture(scope="module")
def obs():
    """A noiseless point source, three pixels east and one north of the centre, polarised at 30° east of north."""
    stations = np.zeros(4, ehtim.DTARR)
    stations["site"], stations["sefdr"], stations["sefdl"] = ["AA", "AZ", "LM", "SP"], [90, 5e3, 600, 7e3], 1e3
    stations["x"] = [2225061, -1828796, -768714, 810]
    stations["y"] = [-5440057, -5054407, -5988542, -817]
    stations["z"] = [-2481681, 3427865, 2063276, -6359569]
    pixels = np.zeros((9, 9))
    pixels[3, 1] = 2.0
    image = ehtim.image.Image(pixels, 5 * ehtim.RADPERUAS, 17.76, -29.0, rf=227e9, mjd=57850, source="SGRA")
    image.add_qu(pixels * POLARISED.real, pixels * POLARISED.imag)
    image.pulse = ehtim.observing.pulses.deltaPulse2D
    empty = ehtim.array.Array(stations).obsdata(17.76, -29.0, 227e9, 2e9, 60, 1800, 7, 14, mjd=57850)
    return image.observe_same_nonoise(empty, ttype="direct", verbose=False)


def assert_same(ours, theirs, cross=("rl", "lr")):
    a, b = (np.lexsort((data.station2, data.station1, data.time.round(4))) for data in (ours, theirs))
    for name in ("time", "u", "v", "vis", "sigma", *cross):
        assert_allclose(getattr(ours, name)[a], getattr(theirs, name)[b], rtol=2e-5, err_msg=name)
    assert (ours.station1[a] == theirs.station1[b]).all()
    assert (ours.source, ours.mjd) == (theirs.source, theirs.mjd)
    places = [[data.ra_deg, data.dec_deg, data.frequency_hz] for data in (ours, theirs)]
    assert_allclose(*places, rtol=1e-6)


def test_an_obsdata_keeps_the_sign_of_the_transform(obs):
    data = nd.load(obs)
    assert_allclose(data.vis, 2 * np.exp(2j * np.pi * (data.u * EAST_RAD + data.v * NORTH_RAD)), atol=1e-6)
    assert_allclose(np.sort(data.sigma), np.sort(obs.data["sigma"]))
    assert data.ra_deg == pytest.approx(17.76 * 15)


def test_its_uvfits_text_and_circular_forms_read_alike(obs, tmp_path):
    obs.save_uvfits(str(tmp_path / "obs.uvfits"))
    obs.save_txt(str(tmp_path / "obs.txt"))
    obs.save_uvfits(str(tmp_path / "stokes.uvfits"), polrep_out="stokes")
    obs.switch_polrep("circ").save_txt(str(tmp_path / "circular.txt"))
    for form in (*tmp_path.iterdir(), obs.switch_polrep("circ")):
        assert_same(nd.load(form), nd.load(obs))
        assert_allclose(np.sort(nd.load(form).rl_sigma), np.sort(obs.unpack("rlsigma")["rlsigma"]), rtol=2e-5)


def test_cross_hands_keep_the_angle_east_of_north(obs, tmp_path):
    # In this order of names the writer has to turn every baseline round.
    data = nd.load(obs)
    names = {"AA": "D", "AZ": "C", "LM": "B", "SP": "A"}
    data = replace(data, **{key: [names[name] for name in getattr(data, key)] for key in ("station1", "station2")})
    assert_allclose([data.rl, data.lr], [POLARISED * data.vis, POLARISED.conjugate() * data.vis], atol=1e-6)
    nd.simulate.write_uvfits(data, tmp_path / "ours.uvfits")
    theirs = ehtim.obsdata.load_uvfits(str(tmp_path / "ours.uvfits")).data
    point = 2 * np.exp(2j * np.pi * (theirs["u"] * EAST_RAD + theirs["v"] * NORTH_RAD))
    assert_allclose([theirs["qvis"], theirs["uvis"]], [POLARISED.real * point, POLARISED.imag * point], atol=1e-5)


@pytest.mark.parametrize("pattern", ["SR2_M87*ALMArot.uvfits", "*dtermcal.uvfits"])
def test_real_cross_hands(real_data, pattern):
    (path,) = (real_data / "eht").glob(pattern)
    ours, theirs = nd.load(path), nd.load(ehtim.obsdata.load_uvfits(str(path), polrep="circ"))
    for data in (ours, theirs):
        assert np.isfinite(data.rl_sigma).mean() > 0.85
    # This sum is the same whichever way round a baseline is listed.
    sums = [np.sum(d.rl * d.vis.conj() / d.rl_sigma + d.lr.conj() * d.vis / d.lr_sigma) for d in (ours, theirs)]
    assert_allclose(*sums, rtol=1e-5)


@pytest.mark.parametrize("basis", ["stokes", "circ"])
def test_feed_rotation_that_it_left_in_is_taken_out(obs, basis, tmp_path):
    raw = obs.copy()
    raw.tarr["fr_par"], raw.tarr["fr_elev"], raw.tarr["fr_off"] = 1, [0, 1, -1, 0], [0, 0, 45, 10]
    raw.data = ehtim.observing.obs_simulate.add_jones_and_noise(raw, add_th_noise=False, frcal=False, verbose=False)
    assert abs(nd.load(raw).vis).mean() < 1.6
    raw.frcal = False
    (raw := raw.switch_polrep(basis)).save_txt(str(tmp_path / "raw.txt"))
    for data in (nd.load(raw), nd.load(tmp_path / "raw.txt")):
        point = 2 * np.exp(2j * np.pi * (data.u * EAST_RAD + data.v * NORTH_RAD))
        assert_allclose([data.vis, data.rl, data.lr], np.outer([1, POLARISED, np.conj(POLARISED)], point), atol=2e-3)
        mounts = {each.name: each.mount[-2:] for each in data.antennas}
        assert [mounts[site] for site in obs.tarr["site"]] == ["az", "-r", "-l", "az"] and data.bandwidth_hz == 2e9


def test_an_obsdata_with_one_hand(obs):
    circular = obs.switch_polrep("circ")
    circular.data["llvis"] = np.nan
    assert_allclose(nd.load(circular).sigma, nd.load(obs).sigma * 2**0.5)
    circular.data["rrvis"] = np.nan
    with pytest.raises(nd.InputError, match="flagged"):
        nd.load(circular)


def test_a_real_file(real_data):
    path = real_data / "eht" / "ER6_SGRA_2017_097_lo_hops_netcal-LMTcal-besttime_StokesI.uvfits"
    ours, theirs = nd.load(path), ehtim.obsdata.load_uvfits(str(path)).data
    for name in ("time", "sigma"):
        assert_allclose(np.sort(getattr(ours, name)), np.sort(theirs[name]), rtol=1e-6)
    # eht-imaging may turn a baseline round, which negates u and conjugates the visibility.
    assert_allclose(np.sort(ours.vis.imag * ours.u), np.sort(theirs["vis"].imag * theirs["u"]), rtol=1e-5)


def test_inflate_sigma(obs):
    assert_same(nd.load(obs).inflate_sigma(fraction=0.02), nd.load(obs.add_fractional_noise(0.02)))
