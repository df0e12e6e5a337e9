"""Interferometer data: from modes to visibilities, with the flux fixed, and on to the chosen data terms."""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ndmd_fast import ops
from ndmd_fast.data import Visibilities
from ndmd_fast.data.units import RADIANS_PER_UAS
from ndmd_fast.likelihood.protocol import Likelihood, Score
from ndmd_fast.model import Domain, ModeField, pixel_centres
from ndmd_fast.sky.flux import Flux
from ndmd_fast.sky.gains import MarginalGains, StationPriors
from ndmd_fast.sky.rows import Rows
from ndmd_fast.sky.terms import plain_term

_CLOSURES_PER_ROW = 6  # all those of 8 stations; for larger arrays, a sample that costs about as much as the transform
# A fixed flux makes the data blind to the model's overall size, which a prior would then shrink to nothing. So the
# model's own mean total is held to 1 within this width.
_FLUX_PIN = 0.01
_SOFTEST_FLOOR = 0.05  # of the flux: the noise that annealing adds at first


class VisibilityLikelihood(Likelihood):
    """The weighted data terms, plus a penalty on negative brightness.

    `negativity_weight` multiplies Σ over frames of the mean of min(frame, 0)², in the model's units.
    """

    def __init__(
        self,
        data: Visibilities,
        domain: Domain,
        flux: Flux,
        *,
        priors: StationPriors | None,
        terms: Mapping[str, float],
        negativity_weight: float,
        device: torch.device,
        backend: str,
    ):
        super().__init__()
        self.domain, self.priors, self.weights, self.backend = domain, priors, dict(terms), backend
        self.negativity_weight = negativity_weight
        self.axis = pixel_centres(domain.shape[0], device)
        self._softening_jy = self.axis.new_zeros(())
        times = torch.tensor(domain.scale_time(data.index.times), device=device)
        self._attach(Rows.of(data), times, flux, share=1.0)

    def _attach(self, rows: Rows, times: Tensor, flux: Flux, share: float) -> None:
        """Set all that differs between the whole and a batch, which holds `share` of the frames."""
        device, npix = times.device, len(self.axis)
        pixel = abs(self.domain.x_edges[0] - self.domain.x_edges[1]) * RADIANS_PER_UAS / npix
        self.rows, self.times, self.flux, self.share = rows, times, flux, share
        self.plan = ops.plan_fourier(rows.u * pixel, rows.v * pixel, rows.frame_offsets, npix, device=device)
        self.sigma = torch.tensor(rows.sigma, device=device)
        self._curve = torch.tensor(flux.curve_jy / self.domain.value_scale, dtype=torch.float32, device=device)
        self._frame_weights = torch.tensor(flux.weights, dtype=torch.float32, device=device)
        self.terms = {name: self._term(name) for name in self.weights}

    def _term(self, name: str) -> nn.Module:
        rows, gain_error = self.rows, self.axis.new_zeros(())
        if self.priors is not None:
            if name == "visibility":
                return MarginalGains(rows, self.priors, self.backend)
            widths = [self.priors.amplitude[torch.tensor(ends)] for ends in (rows.station1, rows.station2)]
            gain_error = torch.hypot(*widths)
        most = _CLOSURES_PER_ROW * len(rows.vis) + 10_000
        return plain_term(name, rows, self.times.device, most_closures=most, gain_error=gain_error)

    @property
    def gains(self) -> MarginalGains | None:
        term = self.terms.get("visibility")
        return term if isinstance(term, MarginalGains) else None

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
            loss = loss + self.weights[name] * term_loss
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
        count = min(count, len(self.times))
        batches: list[Likelihood] = []
        for first in range(count):
            batch, times = copy.copy(self), self.times[first::count]
            share = len(times) / len(self.times)
            batch._attach(self.rows.every(count, first), times, self.flux.every(count, first), share)
            batches.append(batch)
        return batches

    def warm_starts(self) -> list[Tensor]:
        return [] if self.gains is None else [self.gains.log_gains]

    def soften(self, share: Tensor) -> None:
        self._softening_jy.copy_(_SOFTEST_FLOOR * self.domain.value_scale * share.square())
