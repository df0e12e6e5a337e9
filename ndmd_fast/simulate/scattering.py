"""Interstellar scattering towards Sgr A*, by eht-imaging's screen."""

import contextlib
import io
from dataclasses import replace
from typing import Any

import numpy as np

from ndmd_fast import host
from ndmd_fast.data.scattering import sgra_kernel
from ndmd_fast.data.units import RADIANS_PER_UAS, SPEED_OF_LIGHT_M_S
from ndmd_fast.errors import InputError
from ndmd_fast.simulate.arrays import SGR_A
from ndmd_fast.simulate.checks import require_non_negative, require_positive
from ndmd_fast.simulate.pixels import PixelScene
from ndmd_fast.simulate.polarisation import PolarisedScene
from ndmd_fast.simulate.scene import Scene, sky_axis

_MAJOR_FWHM_UAS_AT_1_CM = 1380.0


def scatter(scene: Scene, *, frequency_hz: float | None = None, npix: int = 129, seed: int = 0) -> Scene:
    """`scene` as seen through one random screen: blurred, and rippled by refraction. Needs the `ehtim` extra.

    The blur is the one that `Visibilities.deblur` removes. The screen is eht-imaging's default model, and drifts
    east at 50 km/s. `frequency_hz` defaults to the scene's own, or 230 GHz; `npix` is the side of the grid on which
    the screen acts, and is made odd.
    """
    require_positive(frequency_hz=frequency_hz, npix=npix)
    require_non_negative(seed=seed)
    model = ehtim_screen()
    from ehtim.image import Image

    target = scene.target or SGR_A
    target = replace(target, frequency_hz=frequency_hz or target.frequency_hz)
    wavelength_cm = 100 * SPEED_OF_LIGHT_M_S / target.frequency_hz
    # The margin keeps the blur from wrapping round the grid.
    npix, fov_uas = int(npix) | 1, scene.fov_uas + 2 * _MAJOR_FWHM_UAS_AT_1_CM * wavelength_cm**2
    pixel_rad, axis = fov_uas / npix * RADIANS_PER_UAS, sky_axis(npix, fov_uas)

    def image(frame: np.ndarray) -> Image:
        return Image(frame, pixel_rad, target.ra_deg / 15, target.dec_deg, rf=target.frequency_hz)

    baselines = np.fft.fftfreq(npix, pixel_rad)
    kernel = np.fft.fftshift(np.fft.ifft2(sgra_kernel(baselines, baselines[:, None], target.frequency_hz)).real)
    root_power = model.sqrtQ_Matrix(image(np.zeros((npix, npix))))
    # eht-imaging's own screen maker would reseed NumPy's global generator.
    screen = np.fft.fft2(np.random.default_rng(seed).normal(size=(npix, npix)), norm="ortho")
    screen[0, 0] = 0

    def scattered(part: Scene) -> Scene:
        def frames_at(hours: np.ndarray) -> np.ndarray:
            frames = part.movie(hours, npix, fov_uas).values
            return np.array(
                [
                    model.Scatter(image(frame), screen, t_hr=hour, ea_ker=kernel, sqrtQ=root_power).imarr()
                    for hour, frame in zip(hours, frames, strict=True)
                ]
            )

        return PixelScene(f"{scene.name}, scattered", frames_at, axis, axis, scene.span_hours, target)

    total = scattered(scene)
    return PolarisedScene(total, scattered(scene._linear[0]), scattered(scene._linear[1])) if scene._linear else total


def ehtim_screen() -> Any:
    try:
        with contextlib.redirect_stdout(io.StringIO()), host.silenced():
            import ehtim
    except ImportError as error:
        raise InputError("scattering needs eht-imaging; install it with `pip install ehtim`") from error

    class Model(ehtim.scattering.ScatteringModel):
        def P_phi(self, phi: np.ndarray) -> np.ndarray:
            # eht-imaging 1.3 integrates this as an array of one element, which NumPy 2.4 no longer takes for a number.
            return np.reshape(super().P_phi(phi), np.shape(phi))

    with host.silenced():
        return Model()
