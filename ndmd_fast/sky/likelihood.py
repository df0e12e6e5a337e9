"""Interferometer data: from modes to visibilities, with the flux fixed, and on to the chosen data terms."""

import copy

import torch
from torch import Tensor

from ndmd_fast import ops
from ndmd_fast.data import Visibilities
from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.errors import InputError
from ndmd_fast.likelihood.protocol import Likelihood, Score
from ndmd_fast.model import Domain, ModeField, pixel_centres
from ndmd_fast.sky.flux import Flux
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.terms import ClosureTerm, MarginalGains, data_term

_NEGATIVITY_PER_ROW = 30.0
_CLOSURES_PER_ROW = 6  # all those of 8 stations; for larger arrays, a sample that costs about as much as the transform
# A fixed flux makes the data blind to the model's overall size, which a prior would then shrink to nothing. So the
# model's own mean total is held to 1 within this width.
_FLUX_PIN = 0.01
_SOFTEST_FLOOR = 0.05  # of the flux: the noise that annealing adds at first


class VisibilityLikelihood(Likelihood):
    """The weighted data terms, plus a penalty on negative brightness.

    `negativity_weight` multiplies Σ over frames of the mean of min(frame, 0)², in the model's units.
    """

    def __init__(self, imaging: Imaging, domain: Domain, negativity_weight: float | None = None):
        super().__init__()
        data, options = imaging.data, imaging.options
        self.imaging, self.domain, self.backend = imaging, domain, options.backend
        if negativity_weight is None:
            negativity_weight = _NEGATIVITY_PER_ROW * len(data) / len(imaging.hours)
        self.negativity_weight = options.recipe.negativity * negativity_weight
        self.axis = pixel_centres(domain.shape[0], options.device)
        self._softening_jy = self.axis.new_zeros(())
        self._attach(data, imaging.flux)
        for name, term in self.terms.items():
            if isinstance(term, ClosureTerm) and not term.independent:
                raise InputError(
                    f"{name} cannot be a data term, as no time stamp has {term.corners} stations that close; "
                    "average the data onto common times, or choose other data_terms"
                )

    def _attach(self, data: Visibilities, flux: Flux) -> None:
        """Set all that differs between the whole and a batch, which holds a `share` of the frames."""
        imaging, domain, device, npix = self.imaging, self.domain, self.axis.device, len(self.axis)
        pixel = abs(domain.x_edges[0] - domain.x_edges[1]) * RADIANS_PER_UAS / npix
        self.times = torch.tensor(domain.scale_time(data.index.times), device=device)
        self.flux, self.share = flux, len(self.times) / len(imaging.hours)
        self.plan = ops.plan_fourier(data.u * pixel, data.v * pixel, data.index.offsets, npix, device=device)
        self.sigma = torch.tensor(data.sigma, device=device)
        self._curve = torch.tensor(flux.curve_jy / domain.value_scale, dtype=torch.float32, device=device)
        self._frame_weights = torch.tensor(flux.weights, dtype=torch.float32, device=device)
        priors = imaging.gains.of_part(imaging.data, data) if imaging.solves_gains else None
        most = _CLOSURES_PER_ROW * len(data) + 10_000
        self.terms = {name: data_term(name, data, device, priors, self.backend, most) for name in imaging.terms}

    def locate(self, field: ModeField) -> Tensor:
        return field.on_grid(self.axis, self.axis)

    def forward(self, modes: Tensor, dynamics: Tensor) -> Score:
        visibilities, negativity, total = self.predict(modes, dynamics)
        sigma = torch.hypot(self.sigma, self._softening_jy)
        loss = self.negativity_weight * negativity.double()
        if self.flux.rule != "free":
            loss = loss + self.share / _FLUX_PIN**2 * (total - 1).square()
        reduced = []
        for name, term in self.terms.items():
            term_loss, chi2 = term(visibilities, sigma)
            loss = loss + self.imaging.terms[name] * term_loss
            reduced.append(chi2)
        return Score(loss, torch.stack(reduced).nanmean())

    def predict(self, modes: Tensor, dynamics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Visibilities in Jy before gains; the negativity; and the mean total flux before it was fixed (about 1)."""
        totals = dynamics @ modes.mean((1, 2))
        total = totals @ self._frame_weights
        if self.flux.rule == "frames":
            dynamics = dynamics * (self._curve / totals)[:, None]
        elif self.flux.rule == "mean":
            dynamics = dynamics / total
        visibilities, negativity = ops.modal_visibilities(modes, dynamics, self.plan, backend=self.backend)
        pixels = len(self.axis) ** 2
        return visibilities * (self.domain.value_scale / pixels), negativity / pixels, total

    def split(self, count: int) -> list[Likelihood]:
        """Batches of whole frames, since gains and closures belong to a frame, each spanning the observation."""
        data, count = self.imaging.data, min(count, len(self.times))
        batches = [copy.copy(self) for _ in range(count)]
        for first, batch in enumerate(batches):
            batch._attach(data._take(data.index.frame % count == first, "batch"), self.flux.every(count, first))
        return list(batches)

    def warm_starts(self) -> list[Tensor]:
        return [term.log_gains for term in self.terms.values() if isinstance(term, MarginalGains)]

    def soften(self, share: Tensor) -> None:
        self._softening_jy.copy_(_SOFTEST_FLOOR * self.domain.value_scale * share.square())
