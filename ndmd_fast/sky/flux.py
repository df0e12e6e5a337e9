"""The total flux. Unknown gains trade against it, so it is fixed by construction, as a scaling of the dynamics."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.subject import LightCurve

_UNRESOLVED = 0.04  # baselines under this share of the longest are taken to see the whole flux


@dataclass(frozen=True, eq=False)
class Flux:
    """`rule` is "frames" (each frame holds its `curve_jy`), "mean" (the `weights`-mean holds `mean_jy`) or "free"."""

    rule: Literal["frames", "mean", "free"]
    mean_jy: float  # also the model's unit, whatever the rule
    curve_jy: np.ndarray  # (T,)
    weights: np.ndarray  # (T,), summing to 1
    light_curve: LightCurve | None = None  # what a result needs in order to apply the rule "frames" at any time

    @classmethod
    def given(cls, light_curve: LightCurve, hours: np.ndarray) -> "Flux":
        curve = np.interp(hours, *light_curve)
        return cls("frames", float(curve.mean()), curve, np.full(len(hours), 1 / len(hours)), light_curve)

    @classmethod
    def from_shortest_baselines(cls, data: Visibilities) -> "Flux":
        """Their mean amplitude over time. If even they resolve the source, it only sets the scale: the rule is free."""
        index, length = data.index, np.hypot(data.u, data.v)
        short = length <= max(1.5 * length.min(), 0.25 * _UNRESOLVED * length.max())
        amplitude, sigma, frame = np.abs(data.vis[short]), data.sigma[short], index.frame[short]
        # Gains, not thermal noise, limit a short baseline, so no single sensitive one may take over.
        weight = 1 / (sigma**2 + (0.1 * np.median(amplitude)) ** 2)
        debiased = np.sqrt(np.maximum(amplitude**2 - sigma**2, 0))
        totals, weights = (np.bincount(frame, w, len(index.times)) for w in (weight * debiased, weight))
        seen = weights > 0
        curve = np.interp(index.times, index.times[seen], totals[seen] / weights[seen])
        mean = max(float(curve[seen].mean()), float(sigma.min()))
        rule: Literal["mean", "free"] = "mean" if length[short].max() <= _UNRESOLVED * length.max() else "free"
        return cls(rule, mean, curve, seen / seen.sum())

    def at(self, hours: np.ndarray) -> np.ndarray:
        """Of a flux that was given."""
        assert self.light_curve
        return np.interp(hours, *self.light_curve)

    def every(self, count: int, first: int) -> "Flux":
        """The rule for a batch of frames."""
        weights = self.weights[first::count] + 1e-12
        return replace(self, curve_jy=self.curve_jy[first::count], weights=weights / weights.sum())
