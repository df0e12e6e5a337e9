"""`ndmd measure`, DIFMAP models, and `ndmd fit --calibrated`."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from small_jets import FRACTIONS, LEAKAGE, MAS, knots, polarised, polarised_result, series_result, still_result
from small_rings import leaky_result, nights_result

import ndmd_fast as nd


def test_a_ring_has_a_column_for_each_night_and_a_file_of_every_draw(ndmd):
    nights_result().save("nights.nc")
    run = ndmd("measure", "nights.nc", "-o", "ring.csv")
    assert run.out.split()[:3] == ["figure", "2017-04-07", "2017-04-13"] and "speed" not in run.out
    assert_allclose(
        pd.read_csv("ring.csv").diameter_uas, nd.analysis.ring_figures(nights_result()).diameter_uas.values.ravel()
    )
    assert ndmd("measure", "nights.nc", "-o", "ring.csv").refused("--overwrite")


def test_polarisation_and_leakage(ndmd):
    leaky_result().save("ring.nc")
    polarised_result().save("jet.nc")
    ring, jet = (ndmd("measure", name, "--table", "polarisation").out for name in ("ring.nc", "jet.nc"))
    assert "β₂" in ring and "β₂" not in jet and "net fraction" in jet
    assert "ALMA" in ndmd("measure", "ring.nc", "--table", "leakage", "-o", "leakage.csv").out
    table = pd.read_csv("leakage.csv")
    assert_allclose(table.left_real + 1j * table.left_imag, leaky_result().leakage["left"])


def test_a_jet_gives_its_components_and_refuses_what_it_lacks(ndmd, files):
    series_result().save("jet.nc")
    assert ndmd("measure", "jet.nc").out.count("C2") == 4
    for table, cause in {"ring": "no ring", "leakage": "no leakage", "polarisation": "no Stokes Q"}.items():
        assert ndmd("measure", "jet.nc", "--table", table).refused(cause)
    assert ndmd("measure", files / "map.nc").refused("no fit of visibilities")
    assert ndmd("measure", "jet.nc", "-o", "table.xlsx").refused(".csv")


@pytest.mark.parametrize("make", [still_result, leaky_result])
def test_a_difmap_model_has_the_visibilities_of_the_fit(ndmd, make):
    (result := make()).save("fit.nc")
    assert not ndmd("render", "fit.nc", "-o", "fit.mod").status
    flux, radius, angle, width = np.loadtxt("fit.mod", comments="!", usecols=range(4)).T
    u, v, angle = result.data.u[::9, None] * MAS, result.data.v[::9, None] * MAS, np.radians(angle)
    phase = 2j * np.pi * radius * (u * np.sin(angle) + v * np.cos(angle))
    model = np.exp(phase - (np.pi * width) ** 2 * (u**2 + v**2) / np.log(16)) @ flux
    sky = (result.prediction * result.calibrated().vis / result.data.vis)[::9]
    assert np.median(abs(model - sky)) < 0.005 * flux.sum()


def test_a_difmap_model_holds_one_epoch(ndmd, files):
    series_result().save("jet.nc")
    assert ndmd("render", "jet.nc", "-o", "jet.mod").refused("one frame, not 4", "2010-01-01")
    assert not ndmd("render", "jet.nc", "-o", "jet.mod", "--times", "2010-01-01T12:00").status
    assert ndmd("render", files / "map.nc", "-o", "map.mod").refused("of the sky")


@pytest.fixture
def two_bands(ndmd, no_pictures):
    """Fits a leaky jet that was seen in two bands, and gives its result."""
    low = polarised(knots(), FRACTIONS, LEAKAGE, free_phases=True).average(120)
    nd.simulate.write_uvfits(low, "low.uvfits")
    high = {"u": 1.02 * low.u, "v": 1.02 * low.v, "channel_hz": 1.02 * low.channel_hz, "frequency_hz": 15.3e9}
    nd.simulate.write_uvfits(dataclasses.replace(low, rl=low.rl.copy(), **high), "high.uvfits")
    run = ndmd("fit", "low.uvfits", "high.uvfits", "-o", "out", "--stokes", "IQU", "--imager", "jet", "--calibrated")
    assert not run.status, run.err
    return nd.open_result("out/result.nc")


def test_calibrated_data_keep_their_bands_and_stations(two_bands):
    ours, back = two_bands.calibrated(), nd.load("out/calibrated.uvfits")
    assert np.unique(back.channel_hz) == pytest.approx([15e9, 15.3e9]) and back.antennas == ours.antennas
    rows, back_rows = (np.argsort(abs(each.u + 1j * each.v)) for each in (ours, back))
    for name in ("vis", "rl", "lr", "sigma", "rl_sigma"):
        assert_allclose(getattr(back, name)[back_rows], getattr(ours, name)[rows], rtol=1e-5)
    assert len(list(Path("out/caltable").glob("*/JET_S*.txt"))) == 18


def test_pyuvdata_reads_them_as_two_windows(two_bands):
    pyuvdata, iers = pytest.importorskip("pyuvdata"), pytest.importorskip("astropy.utils.iers")
    with warnings.catch_warnings(action="ignore"), iers.conf.set_temp("auto_download", False):
        theirs = pyuvdata.UVData.from_file("out/calibrated.uvfits")
    assert theirs.freq_array == pytest.approx([15e9, 15.3e9]) and not theirs.flag_array.any()
    assert_allclose(np.sort(abs(theirs.data_array[..., 2]).ravel()), np.sort(abs(two_bands.calibrated().rl)), rtol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_eht_imaging_reads_calibrated_data_and_gets_them_from_the_table_too(tmp_path):
    ehtim, result = pytest.importorskip("ehtim"), leaky_result()
    ours = result.calibrated()
    for name, data in (("raw", result.data), ("ours", ours)):
        nd.simulate.write_uvfits(data, tmp_path / name)
    result.export_gains(tmp_path / "table")
    raw, theirs = (ehtim.obsdata.load_uvfits(str(tmp_path / name), polrep="circ") for name in ("raw", "ours"))
    for hand, values in {"rrvis": [ours.vis], "rlvis": [ours.rl, ours.lr]}.items():  # it turns some baselines round
        read = [theirs.data[hand], theirs.data["lrvis"]][: len(values)]
        assert_allclose(np.sort(np.real(read).ravel()), np.sort(np.real(values).ravel()), atol=1e-6)
    assert theirs.rf == ours.frequency_hz and set(theirs.tarr["site"]) == {*ours.station1, *ours.station2}
    applied = ehtim.caltable.load_caltable(raw, str(tmp_path / "table")).applycal(raw).data
    assert_allclose((applied["rrvis"] * applied["llvis"]), theirs.data["rrvis"] ** 2, rtol=1e-4)
    with pytest.raises(FileExistsError):
        result.export_gains(tmp_path / "table")


def test_what_has_no_gains_is_refused(ndmd, files):
    Path("map.csv").write_text("x,y,time,value\n0,0,0,1\n1,1,1,2\n0,1,2,3\n")
    assert ndmd("fit", "map.csv", "--calibrated").refused("only to visibilities")
    with pytest.raises(nd.InputError, match="only to fits of visibilities"):
        nd.open_result(files / "map.nc").calibrated()
    with pytest.raises(nd.InputError, match="no station gains"):
        dataclasses.replace(still_result(), gains=None).export_gains("table")
