"""A source on one field of view and grid, as the searches see it."""

import numpy as np
import torch

from ndmd_fast.model import pixel_centres
from ndmd_fast.search.dense.problem import Beginning, Noise
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.linearised import VisibilityProblem
from ndmd_fast.sky.scales import Scales
from ndmd_fast.sky.sketch import Sketch

_DISK_HELD, _ANYWHERE = 0.85, 0.05  # shares of the flux
_MARGIN_FRINGES = 2.0  # that the field is wider than the source


class Field:
    """Unless the user set it, the field holds the share `held` of each sketch's flux, and what the amplitudes imply."""

    def __init__(self, imaging: Imaging, sketches: list[Sketch], held: float):
        self.imaging, scales = imaging, Scales.of(imaging)
        priors, learnt = imaging.search_priors()
        self.slides = priors is not None and bool(priors.phase.isinf().all())  # the data are blind to a shift
        needed_uas = (
            max(sketch.extent_uas(self.middle_of(sketch), held) for sketch in sketches)
            + _MARGIN_FRINGES * scales.fringe_uas
        )
        if imaging.options.fov_uas is None and needed_uas > scales.fov_uas:
            scales = scales.with_field(imaging, needed_uas)
        self.scales, self.length = scales, scales.length
        self.domain = imaging.domain(scales.fov_uas, scales.npix)
        self.problem = VisibilityProblem(imaging.likelihood(self.domain), priors, learnt)
        steps = np.diff(self.domain.scale_time(imaging.hours))
        self.band = np.pi / max(np.median(steps), 1e-3) if len(steps) else 0.0

    def middle_of(self, sketch: Sketch) -> tuple[float, float]:
        return sketch.centroid_uas() if self.slides else (0.0, 0.0)

    def placed(self, sketch: Sketch) -> Beginning:
        """Its image, in units of the flux, and its outline."""
        image, outline = sketch.on_grid(self.scales.fov_uas, self.scales.npix, self.middle_of(sketch))
        device = self.imaging.options.device
        return Beginning((image / self.imaging.flux.mean_jy).to(device), outline.to(device), self._noise_of(sketch))

    def loosely_placed(self, sketch: Sketch) -> tuple[Beginning, Beginning]:
        """For a source that moves, whose still image is not to be trusted: the linear search's, and the positive one's.

        Both have room for the source anywhere in a disk about the image, and for a little flux beyond.
        """
        image, outline, noise = self.placed(sketch)
        (east, north), middle = sketch.centroid_uas(), self.middle_of(sketch)
        axis = -0.5 * self.scales.fov_uas * pixel_centres(self.scales.npix, image.device).float()
        radius_uas = max(0.5 * sketch.extent_uas((east, north), _DISK_HELD), 0.7 * self.scales.fringe_uas)
        distance = torch.hypot(axis - east + middle[0], axis[:, None] - north + middle[1])
        disk = torch.exp(-((distance / radius_uas) ** 4))
        disk = (disk + _ANYWHERE * disk.mean()) / disk.sum()
        glow = _ANYWHERE * torch.exp(-2 * distance / radius_uas) / torch.exp(-2 * distance / radius_uas).sum()
        linear = Beginning(image, image / image.sum() + disk, noise)
        return linear, Beginning(image + glow * image.sum(), outline + glow, noise)

    def _noise_of(self, sketch: Sketch) -> Noise:
        offsets = sketch.calibration.offsets_of(self.imaging.data._index.stations)
        return self.problem.noise_at(0.5 * sketch.floor_jy / self.imaging.flux.mean_jy, offsets, sketch.resolved_jy)
