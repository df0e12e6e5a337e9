"""Many images gridded at once, against the direct sum in float64."""

import numpy as np
import pytest
import torch

from ndmd_fast import ops
from ndmd_fast.sky.responses import Responder


@pytest.mark.parametrize(("npix", "reach"), [(4, 0.01), (33, 0.17), (56, 0.17), (17, 2.3), (128, 2.3)])
def test_responses_are_the_visibilities_of_each_image(npix, reach):
    rng = np.random.default_rng(npix)
    (u, v), images = rng.uniform(-reach, reach, (2, 200)), torch.tensor(rng.normal(size=(17, npix, npix)))
    plan = ops.plan_fourier(u, v, [0, 200], npix)
    expected = torch.stack([ops.nudft(image[None], plan, backend="reference") for image in images], 1)
    found = Responder(u, v, npix, torch.device("cpu"))(images.float())
    assert (found - expected).norm() < 3e-6 * expected.norm()
