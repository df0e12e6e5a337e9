"""A raw night of M87, against eht-imaging with closures and self-calibration."""

import contextlib
import io
import os
from pathlib import Path

import numpy as np
import pytest
from memory import peak_megabytes

import ndmd_fast as nd

PATH = Path(os.environ.get("NDMD_TEST_DATA", ""), "eht/SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits")
NPIX, FOV_UAS, COMPACT_JY = 64, 128.0, 0.6
pytestmark = [
    pytest.mark.full,
    pytest.mark.skipif(not PATH.exists(), reason="set NDMD_TEST_DATA to a folder with the EHT's M87 release in eht/"),
]


def ours():
    result = nd.fit(PATH, progress=False, device="cpu")
    return result.movie(result.times[:1], npix=NPIX, fov_uas=FOV_UAS).values[0]


def with_ehtim():
    """It is told the compact flux and size, which our fit has to find."""
    eh = pytest.importorskip("ehtim")
    with contextlib.redirect_stdout(io.StringIO()):
        data = eh.obsdata.load_uvfits(str(PATH))
        data.add_scans()
        data = data.avg_coherent(0, scan_avg=True)
        for name in ("vis", "sigma"):  # baselines inside one site also see the jet
            short = np.hypot(data.data["u"], data.data["v"]) < 1e8
            data.data[name][short] *= COMPACT_JY / 1.2
        data = data.add_fractional_noise(0.02)
        size = 40 * eh.RADPERUAS
        prior = eh.image.make_square(data, NPIX, FOV_UAS * eh.RADPERUAS).add_gauss(COMPACT_JY, (size, size, 0, 0, 0))
        image = prior.add_gauss(1e-3 * COMPACT_JY, (size, size, 0, size, size))  # breaks the symmetry
        penalties = {"simple": 100, "tv": 1, "tv2": 1, "flux": 1e4}
        gain_errors = dict.fromkeys(data.tarr["site"], 0.05) | {"LM": 0.3}
        for terms in ({"amp": 0.2, "cphase": 1, "logcamp": 1}, *[{"vis": 2, "cphase": 10, "logcamp": 10}] * 2):
            imager = eh.imager.Imager(
                data, image, prior_im=prior, flux=COMPACT_JY, data_term=terms, reg_term=penalties, maxit=100,
                norm_reg=True, systematic_noise=gain_errors, ttype="direct",
            )  # fmt: skip
            for _ in range(3):
                imager.make_image_I(show_updates=False)
                imager.init_next = image = imager.out_last().blur_circ(data.res())
            data = eh.selfcal(
                data, imager.out_last(), method="both" if "vis" in terms else "phase", ttype="direct", processes=-1
            )
    return imager.out_last().imarr()


@pytest.mark.parametrize("contender", ["ours", "eht-imaging"])
def test_a_raw_night(contender, measure, ledger):
    image = measure("M87 night", contender, ours if contender == "ours" else with_ehtim, rounds=1)
    ring = nd.simulate.still_ring(size_uas=42, angle_deg=170).movie([0.0], npix=NPIX, fov_uas=FOV_UAS)
    found, ring = (nd.analysis.blur(each, 15) for each in (ring.copy(data=image[None]), ring))
    match = float(np.mean(nd.analysis.cross_correlation(nd.analysis.align(found, ring), ring)))
    ledger.add(f"M87 night: match of {contender} to a ring of 42 µas", match, "")
    ledger.compare("M87 night", "ours", ["eht-imaging"], 5)
    assert match > 0.9


def test_its_memory(ledger):
    megabytes = peak_megabytes("", f"import ndmd_fast as nd; nd.fit({str(PATH)!r}, progress=False, device='cpu')")
    assert megabytes > 0
    ledger.add("M87 night: peak memory", megabytes, "MB", at_most=1000, detail="a whole fresh process")
