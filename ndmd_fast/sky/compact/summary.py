"""From draws to NeuralDMD models: their mean, each one's deviation from it, and groups of chains that differ."""

import math
from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.model import DirectSpectrum, Domain, LatticeModes, NeuralDMD, Posterior, pixel_centres
from ndmd_fast.model.modes import cosine_features
from ndmd_fast.sky.compact.alignment import moved, shifts_onto_mean, smoothed_spectra
from ndmd_fast.sky.compact.disc import PIXEL_WIDTH
from ndmd_fast.sky.compact.draws import Draws
from ndmd_fast.sky.compact.motion import OVERTONES, Continuum, Periodic
from ndmd_fast.sky.compact.timeline import switches
from ndmd_fast.sky.imaging import Imaging

_MARGIN = 2  # pixels around the field, for their blur and their shifts
_FINER, _MOST_COSINES = 1.5, 192  # for each pixel, and along a side
_PASSED = 0.35  # cycles per pixel from which the pixels' response is tapered, or they would show as ripple
# The texture that no baseline sees begins here, in cycles per fringe, and has this many times the power of the band
# before it. That puts the suite's pixels within their intervals, without overstating the error at half a fringe.
_UNSEEN, _LAST_SEEN, _UNSEEN_POWER = 1.2, (0.7, 1.0), 2.5
_HALF_FRINGE = 0.5 / 2.355  # σ of the blur at which movies are compared
_MOST_MODES = 500
_FADE = 2.0  # coherence times, in which a forecast is damped by a further factor e
_SLOW_FADE = 1.5  # per observed window, of what differs between nights
_UNLIKE, _MOST_RIVALS = 0.1, 3  # squared distance of a rival from the mean, as a share of the mean


class Summary:
    """Movies are sampled evenly over one period of their waves, so a Fourier transform gives their modes."""

    def __init__(self, imaging: Imaging, draws: Draws):
        self.imaging, self.draws, layout = imaging, draws, draws.layout
        motion, disc = layout.motion, layout.disc
        overtones = OVERTONES if isinstance(motion, Continuum) else 2
        self._harmonics = max(math.ceil(overtones * motion.harmonics), imaging.modes or 0) if motion else 0
        self._side = 2 * (disc.half + _MARGIN)
        samples = 2 * self._harmonics + 2 if motion else 1
        self._omega = abs(draws.fundamental())
        times = np.outer(2 * np.pi / self._omega, np.arange(samples) / samples)
        self._frames = [disc.images(draws.quadrants(number, times), _MARGIN) for number in range(len(draws.nights))]
        spectra = [
            smoothed_spectra(each[:, :, 0], math.hypot(_HALF_FRINGE / disc.pixel, PIXEL_WIDTH)) for each in self._frames
        ]
        self._pixel_uas, self._centre_uas = disc.pixel * layout.fringe_uas, np.array(layout.centre_uas)
        if imaging.slides:
            self._shifts = [shifts_onto_mean(each) for each in spectra]
        else:
            centres = np.array([draws.values[f"centre {number}"] for number in range(len(spectra))])
            self._centre_uas += layout.fringe_uas * centres.mean((0, 1))
            self._shifts = list(
                torch.tensor((centres.mean((0, 1)) - centres)[..., None, ::-1] / disc.pixel, dtype=torch.float32)
            )
        # For comparing the draws: those frames that lie within the data.
        period = motion.period if isinstance(motion, Continuum) else 1
        seen = np.flatnonzero(abs((np.arange(samples) / samples + 0.5) % 1 - 0.5) <= 0.5 / period)
        seen = seen[:: len(seen) // 16 + 1]
        pairs = zip(spectra, self._shifts, strict=True)
        self._soft = torch.cat(
            [torch.fft.irfft2(moved(each[:, seen], shifts.expand(-1, samples, 2)[:, seen])) for each, shifts in pairs],
            1,
        )

    @cached_property
    def domain(self) -> Domain:
        fov_uas = self.imaging.options.fov_uas or self._side * self._pixel_uas + 2 * float(abs(self._centre_uas).max())
        return self.imaging.domain(fov_uas, int(np.clip(round(_FINER * fov_uas / self._pixel_uas), 8, _MOST_COSINES)))

    def polarised_spread(self) -> float:
        """The variance of the mean image of Q + iU over the draws, as a share of its square, at half a fringe."""
        spectra = smoothed_spectra(self._frames[0][:, :, 1:].mean(1), _HALF_FRINGE / self.draws.layout.disc.pixel)
        spectra = moved(spectra, self._shifts[0].mean(1, keepdim=True))
        return float(spectra.var(0).sum() / spectra.mean(0).abs().square().sum())

    def spread(self) -> tuple[float, float]:
        """A draw's mean squared distance from the mean, over its own square; and the part that lies between chains."""
        soft, chains = self._soft, self._of_chains()
        total = ((soft - soft.mean(0)).square().sum((2, 3)) / soft.square().sum((2, 3))).mean()
        between = (chains - soft.mean(0)).square().mean() / (soft - soft.mean(0)).square().mean().clamp(min=1e-30)
        return float(total), float(between)

    def _of_chains(self) -> Tensor:
        return self._soft.unflatten(0, (-1, self.draws.chains)).mean(0)

    def rival_groups(self) -> list[np.ndarray]:
        """The draws of each group of chains that are like one another, and unlike the mean. The largest comes first."""
        chains = self._of_chains().flatten(1)
        apart = (
            torch.cdist(chains, torch.cat([chains, chains.mean(0, keepdim=True)])) ** 2 / chains.mean(0).square().sum()
        )
        left, groups = np.ones(len(chains), bool), []
        while left.any():
            near = (apart[:, :-1].numpy() < _UNLIKE) & left & left[:, None]
            members = near[near.sum(1).argmax()]
            left &= ~members
            if (
                members.sum() > 1
                and (chains[members].mean(0) - chains.mean(0)).square().sum() > _UNLIKE * chains.mean(0).square().sum()
            ):
                groups.append(np.flatnonzero(np.resize(members, len(self.draws))))
        return groups[:_MOST_RIVALS]

    def components(self, which: np.ndarray, deviations: int = 0) -> list[tuple[NeuralDMD, Posterior | None]]:
        """For each Stokes parameter: the mean of the draws `which`, and the last `deviations` of them about it."""
        omega, fade, mixing = self._clock(mean_omega := float(self._omega[which].mean()))
        nights, count = range(len(self._frames)), self.domain.shape[0]
        means = self._modes(
            torch.stack([reduce(torch.add, self._cosines(night, which, count)) for night in nights])[None] / len(which),
            np.array([mean_omega]),
            mixing,
        )[0]
        power = means[1:, 0].square().sum((1, 2)).view(-1, 2).sum(1)
        wanted = min(len(omega), _MOST_MODES) if self.imaging.modes is None else self.imaging.modes
        kept = np.sort(np.argsort(-power.numpy(), kind="stable")[:wanted])
        means, mixing, omega, fade = (
            means[np.r_[0, np.c_[2 * kept + 1, 2 * kept + 2].ravel()]],
            mixing[np.r_[0, kept + 1]],
            omega[kept],
            fade[kept],
        )
        models = []
        for weights in means.unbind(1):
            modes = LatticeModes(*weights.shape)
            modes.weights.data.copy_(weights)
            models.append(
                NeuralDMD(modes, DirectSpectrum.from_values(0 * omega, omega), torch.tensor(fade)).requires_grad_(False)
            )
        if not (chosen := which[::-1][:deviations]).size:
            return [(model, None) for model in models]
        side = round(count / _FINER) if self._harmonics else count  # a movie's draws are many, so they are kept coarser
        table = cosine_features(pixel_centres(side), side).float()
        frames = torch.stack(
            [torch.stack(list(self._cosines(night, chosen, side, detailed=True))) for night in nights], 1
        )
        values = self._modes(frames, self._omega[chosen], mixing).sub_(means[..., :side, :side])
        # Three digits are plenty for an error bar, and the zeros behind them take no space in a file.
        values, change = (
            (table @ values @ table.T).bfloat16(),
            torch.tensor(np.outer(self._omega[chosen] / mean_omega - 1, omega)),
        )
        change *= isinstance(self.draws.layout.motion, Periodic)
        return [(model, Posterior(values[:, :, k], change, 0 * change)) for k, model in enumerate(models)]

    def _cosines(self, night: int, which: np.ndarray, count: int, detailed: bool = False) -> Iterator[Tensor]:
        """For each draw, the weights of `LatticeModes` for its frames of Gaussian pixels: (T, channel, y, x)."""
        span = (self.domain.x_edges[0] - self.domain.x_edges[1]) / self._pixel_uas  # of the domain, in pixels
        cycles = torch.arange(count, dtype=torch.float32) / (2 * span)
        ramp = ((cycles - _PASSED) / (_FINER / 2 - _PASSED)).clamp(0, 1)
        taper = (
            (-2 * (math.pi * PIXEL_WIDTH * cycles) ** 2).exp()
            * (math.pi / 2 * ramp).cos()
            * (1 + (cycles > 0).float()).sqrt()
        )
        offsets = torch.tensor((span - self._side) / 2 - self._centre_uas[::-1] / self._pixel_uas, dtype=torch.float32)
        for draw in which.tolist():
            frames = self._frames[night][draw]
            places = (
                torch.arange(self._side, dtype=torch.float32) + 0.5 + (offsets + self._shifts[night][draw])[..., None]
            )
            down, across = (2 * math.pi * places[..., None] * cycles).cos_().mul_(taper)[:, None].unbind(2)
            yield down.mT @ (self._with_detail(frames, draw) if detailed else frames) @ across / self.domain.value_scale

    def _with_detail(self, frames: Tensor, draw: int) -> Tensor:
        """With a draw of the texture that is finer than any baseline sees."""
        generator, pixel = torch.Generator().manual_seed(self.imaging.options.seed ^ draw), self.draws.layout.disc.pixel
        down, across = (
            each(self._side, pixel, dtype=torch.float32) for each in (torch.fft.fftfreq, torch.fft.rfftfreq)
        )
        cycles, spectra = torch.hypot(down[:, None], across), torch.fft.rfft2(frames)
        noise = torch.randn(frames.shape[1:], generator=generator, dtype=torch.float32)
        detail = torch.fft.rfft2(frames[:, :1] * noise) * (cycles > _UNSEEN)
        seen, unseen = (
            each.abs().square().sum((0, 2, 3), keepdim=True)
            for each in (spectra * (cycles == cycles.clamp(*_LAST_SEEN)), detail)
        )
        return torch.fft.irfft2(spectra + detail * (_UNSEEN_POWER * seen / (unseen + 1e-30)).sqrt())

    def _modes(self, frames: Tensor, omega: np.ndarray, mixing: np.ndarray) -> Tensor:
        """(draw, night, T, ...) -> the rows of a model (draw, 1 + 2M, ...), whose time starts with the data."""
        layout, harmonics = self.draws.layout, np.arange(self._harmonics + 1)
        start = np.array([layout.times(night, self.imaging.hours[0]) for night in self.draws.nights])
        turns = np.exp(1j * omega[:, None, None] * np.outer(start, harmonics))
        transform = (
            np.exp(-2j * np.pi * np.outer(harmonics, np.arange(frames.shape[2])) / frames.shape[2]) / frames.shape[2]
        )
        table = ((mixing * turns[:, None]) @ transform).reshape(len(omega), len(mixing), -1)
        rows = np.stack([table.real, table.imag], 2).reshape(len(omega), -1, table.shape[2])
        weights = torch.tensor(np.delete(rows, 1, axis=1), dtype=torch.float32)
        return (weights @ frames.flatten(1, 2).flatten(2)).unflatten(2, frames.shape[3:])

    def _clock(self, omega: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The frequency and fade of each dynamic mode, and how (1 + M, night, harmonic) make the modes."""
        layout, domain, count = self.draws.layout, self.domain, self._harmonics
        slow, weights = switches(np.array([domain.scale_time(night.data.time[[0, -1]]) for night in self.draws.nights]))
        slow, weights = np.r_[slow, -slow[1:]], np.c_[weights[:, :1], weights[:, 1:] / 2, weights[:, 1:].conj() / 2]
        harmonic, wave = np.nonzero((np.arange(count + 1)[:, None] > 0) | (slow >= 0))
        mixing = weights.T[wave, :, None] * np.eye(count + 1)[harmonic, None]
        windows = domain.time_span / layout.window_hours
        rate = 0.0
        if isinstance(layout.motion, Continuum):
            # The basis holds the posterior's own forecast, but then comes round to the start of the data.
            rate = windows / min(layout.motion.period - 1, _FADE * self.draws.median("coherence") / layout.pace)
        fade = np.where(harmonic, rate, _SLOW_FADE)
        return (omega * windows * harmonic + slow[wave])[1:], fade[1:], mixing
