import numpy as np
import pytest

from ndmd_fast.data.scattering import SPEED_OF_LIGHT_M_S, sgra_kernel


def test_at_long_wavelengths_the_kernel_is_the_measured_gaussian():
    # A Gaussian of full width w falls to a half at a baseline of 2 ln 2 / (π w).
    half = 2 * np.log(2) / (np.pi * np.radians(np.array([1.380, 0.703, np.inf]) / 3.6e6) * 30**2)
    angle = np.radians([81.9, 171.9, 0])
    kernel = sgra_kernel(half * np.sin(angle), half * np.cos(angle), SPEED_OF_LIGHT_M_S / 0.3)
    np.testing.assert_allclose(kernel, [0.5, 0.5, 1], rtol=3e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("frequency_hz", "longest"), [(43e9, 3e8), (86e9, 1.5e9), (230e9, 9e9), (345e9, 14e9)])
def test_the_kernel_is_ehtims(frequency_hz, longest):
    pytest.importorskip("ehtim")
    from ndmd_fast.simulate.scattering import ehtim_screen

    u, v = np.random.default_rng(0).uniform(-longest, longest, (2, 200))
    theirs = ehtim_screen().Ensemble_Average_Kernel_Visibility(u, v, 100 * SPEED_OF_LIGHT_M_S / frequency_hz)
    assert theirs.min() < 0.4
    np.testing.assert_allclose(sgra_kernel(u, v, frequency_hz), theirs, rtol=1e-4)
