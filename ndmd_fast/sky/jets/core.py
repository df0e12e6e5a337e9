"""Where a jet begins, and which way it points."""

import torch
from torch import Tensor

from ndmd_fast.sky.jets.components import ROUND, brightness, covariances

_BLUR = 0.13  # σ in fringes at which maxima of brightness are told apart
_BRIGHT_SHARE = 0.2  # of the peak: a knot may outshine the core, but seldom by more
_ONE_SIDED = 0.5  # at least this share of the jet's flux lies on one side, less that on the other


def find_cores(images: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The core of each image (E, 2), and the unit vector along the jet.

    The core is the bright maximum furthest upstream, or, if the source has two sides, the brightest.
    """
    maxima = [_maxima(image) for image in images]
    lean, total = torch.zeros(2, dtype=torch.float64), 1e-30
    for image, (places, heights) in zip(images, maxima, strict=True):
        offsets = image[:, 1:3] - heights @ places / heights.sum()
        distance = offsets.norm(dim=1).clamp(min=1e-9)
        # Faint, distant emission shows the direction; that close by may be the core itself, beside a brighter knot.
        weight = image[:, 0] / image[:, 0].sum() * (distance / 3).clamp(max=1) ** 2
        weight *= 1 - (brightness(image, image[:, 1:3], _BLUR).sum(1) / heights.max() / _BRIGHT_SHARE).clamp(max=0.99)
        lean, total = lean + weight @ (offsets / distance[:, None]), total + float(weight.sum())
    axis = lean / lean.norm() if lean.norm() > 0 else torch.tensor([0.0, 1.0], dtype=torch.float64)
    is_one_sided = lean.norm() > _ONE_SIDED * total
    return torch.stack([at[(at @ axis).argmin() if is_one_sided else top.argmax()] for at, top in maxima]), axis


def _maxima(image: Tensor) -> tuple[Tensor, Tensor]:
    """Climb from each component to a maximum, and keep the bright ones."""
    xx, xy, yy = (covariances(image) + _BLUR**2 * ROUND).T
    precision = torch.linalg.inv(torch.stack([xx, xy, xy, yy], 1).view(-1, 2, 2))
    pulls, places = (precision @ image[:, 1:3, None])[..., 0], image[:, 1:3]
    for _ in range(25):
        shares = brightness(image, places, _BLUR)
        places = torch.linalg.solve(torch.tensordot(shares, precision, 1), shares @ pulls)
    heights = brightness(image, places, _BLUR).sum(1)
    bright = heights > _BRIGHT_SHARE * heights.max()
    return places[bright], heights[bright]
