"""A source on one field of view and grid, as the searches see it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.model import pixel_centres
from ndmd_fast.search.dense.problem import Beginning, Noise
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.likelihood import RADIANS_PER_UAS
from ndmd_fast.sky.linearised import VisibilityProblem
from ndmd_fast.sky.scales import Scales
from ndmd_fast.sky.sketch import Sketch

_DISK_HELD, _ANYWHERE = 0.85, 0.05  # shares of the flux
_TRACK_FRAMES = 64
_REFERENCE_FLOOR = 0.003  # of the flux, for what an image with a spot leaves unexplained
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
        self.spotted = sketches[0] if sketches[0].spot else None
        if self.spotted:
            self.problem = self._referenced(self.spotted)
        steps = np.diff(self.domain.scale_time(imaging.hours))
        self.band = np.pi / max(np.median(steps), 1e-3) if len(steps) else 0.0

    def middle_of(self, sketch: Sketch) -> tuple[float, float]:
        return sketch.centroid_uas() if self.slides else (0.0, 0.0)

    def placed(self, sketch: Sketch) -> Beginning:
        """Its mean image, in units of the flux, and its outline."""
        image = self.movie(sketch, torch.linspace(0, 1, _TRACK_FRAMES if sketch.spot else 1, dtype=torch.float32)).mean(
            0
        )
        return Beginning(image, self._still(sketch)[1], self._noise_of(sketch))

    def _referenced(self, sketch: Sketch) -> VisibilityProblem:
        assert sketch.spot
        data, (east, north) = self.imaging.data, self._middle_from_centre(sketch)
        shift = torch.from_numpy(np.exp(-2j * np.pi * RADIANS_PER_UAS * (data.u * east + data.v * north)))
        still = self.problem.transform(self._still(sketch)[0])
        spot = (sketch.spot.visibilities_jy(data) * shift / self.imaging.flux.mean_jy).to(still)
        return self.problem.referenced_to(still + spot, replace(self._noise_of(sketch), floor=_REFERENCE_FLOOR))

    def movie(self, sketch: Sketch, times: Tensor) -> Tensor:
        """(T, n, n) in units of the flux, at times from 0 to 1."""
        image = self._still(sketch)[0]
        if not sketch.spot:
            return image.expand(len(times), -1, -1)
        hours = self.domain.time_start + self.domain.time_span * times.cpu().numpy()
        axis, (east, north) = -0.5 * self.scales.fov_uas * pixel_centres(len(image)), self._middle_from_centre(sketch)
        return image + sketch.spot.frames_jy(hours, axis + east, axis + north).to(image) / self.imaging.flux.mean_jy

    def _still(self, sketch: Sketch) -> tuple[Tensor, Tensor]:
        image, outline = sketch.on_grid(self.scales.fov_uas, self.scales.npix, self.middle_of(sketch))
        device = self.imaging.options.device
        return (image / self.imaging.flux.mean_jy).to(device), outline.to(device)

    def _middle_from_centre(self, sketch: Sketch) -> np.ndarray:
        return np.subtract(self.middle_of(sketch), sketch.centre_uas)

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
