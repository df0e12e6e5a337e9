"""An orbiting spot beside a still image, as the phase reference of a fit with unknown gains."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import ndmd_fast as nd
from ndmd_fast import analysis
from ndmd_fast.kernels import resolve_backend
from ndmd_fast.simulate.pixels import PixelScene
from ndmd_fast.simulate.scene import RADIANS_PER_UAS, sky_axis
from ndmd_fast.simulate.shapes import blob, crescent
from ndmd_fast.sky.exploration import explore
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.orbit_scan import scan_orbits
from ndmd_fast.sky.preparation import Preparation
from ndmd_fast.sky.sketch import Exploration
from ndmd_fast.sky.spot import Spot, first_spot
from ndmd_fast.subject import Options
from ndmd_fast.training import Progress

OMEGA, RADIUS_UAS, FRINGE_UAS = -5.5, 29.0, 25.0


def flaring_crescent():
    """The spot swells and fades, and spends half of its orbit in faint sky."""
    axis = sky_axis(64, 140)
    east, north = axis[None, :], axis[:, None]
    still = crescent(east, north, 23, 6, 0.95, 70)

    def frames(hours):
        spots = blob(east, north, RADIUS_UAS, OMEGA * hours, 5.0)
        flux = 0.45 * np.exp(-0.5 * (hours - hours_of_peak) ** 2)[:, None, None]
        return 2 * still / still.sum() + flux * spots / spots.sum((1, 2), keepdims=True)

    hours_of_peak = 13.2
    return PixelScene("flare", frames, axis, axis, None, None)


def observed(scene):
    return nd.simulate.observe(scene, start_hours=12.6, duration_hours=1.6, cadence_seconds=120, gains=True)


@pytest.fixture(scope="module")
def data():
    return observed(flaring_crescent())


def explored(data):
    with torch.no_grad():
        return explore(
            Imaging(data, Options(backend=resolve_backend("auto", torch.device("cpu")))),
            Preparation(data),
            Progress(False, None),
        )


def test_amplitudes_give_the_orbit_whichever_way_the_baselines_point(data):
    back = np.arange(len(data)) % 3 == 0
    ends = {
        "station1": np.where(back, data.station2, data.station1),
        "station2": np.where(back, data.station1, data.station2),
    }
    sign = np.where(back, -1, 1)
    mixed = replace(data, u=sign * data.u, v=sign * data.v, vis=np.where(back, data.vis.conj(), data.vis), **ends)
    orbits = scan_orbits(mixed, FRINGE_UAS, torch.Generator().manual_seed(0), "cpu")
    assert float(orbits.omega[0]) == pytest.approx(abs(OMEGA) * np.ptp(data.time), rel=0.06)
    assert torch.linalg.svdvals(orbits.axes[0]).tolist() == pytest.approx([RADIUS_UAS / FRINGE_UAS] * 2, rel=0.2)


def test_too_few_frames_give_no_orbit(data):
    assert scan_orbits(data.select(time_max=12.9), FRINGE_UAS, torch.Generator(), "reference") is None


def test_a_spots_frames_have_its_visibilities(data):
    position = first_spot(torch.tensor([[1.0, 0.2], [-0.3, 0.8]]), 7.0, 0.4)
    position += torch.randn(len(position), generator=torch.Generator().manual_seed(0))
    spot, axis = Spot(position.tolist(), (12.6, 14.2), FRINGE_UAS, 2.0), sky_axis(80, 160)
    frames = spot.frames_jy(data.time[::40], torch.tensor(axis), torch.tensor(axis)).numpy()
    east, north = (np.exp(2j * np.pi * RADIANS_PER_UAS * np.outer(each[::40], axis)) for each in (data.u, data.v))
    assert np.einsum("ny,nyx,nx->n", north, frames, east) == pytest.approx(
        spot.visibilities_jy(data)[::40].numpy(), abs=1e-4
    )


def test_the_spot_survives_a_checkpoint(data):
    found = explored(data)
    (sketch,) = Exploration.from_arrays(found.to_arrays()).beginnings
    assert np.array_equal(sketch.spot.path_uas(), found.beginnings[0].spot.path_uas())


def test_turbulence_is_not_taken_for_a_spot():
    found = explored(observed(nd.simulate.turbulent_disk()))
    assert not found.stills
    assert not any(sketch.spot for sketch in found.beginnings)


def test_frames_do_not_slide_onto_the_spot(data):
    result = nd.fit(data, progress=False)
    assert result.provenance["notes"]["spot_reference"]
    movie, truth = (each.movie(result.times[::3], npix=48, fov_uas=140) for each in (result, flaring_crescent()))
    soft, soft_truth = (analysis.blur(each, 12) for each in (analysis.align(movie, truth), truth))
    assert float(analysis.normalised_error(soft, soft_truth).mean()) < 0.04
