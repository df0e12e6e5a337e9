"""The uncertainty of a fit, as draws of deviations from it."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ndmd_fast.model.bumps import BumpModes
from ndmd_fast.model.modes import LatticeModes, ModeField
from ndmd_fast.model.neural_dmd import NeuralDMD, distance_from_window, modal_dynamics, nearest_stretch


@dataclass(frozen=True, eq=False)
class Posterior:
    """S draws of what to add to a model's own modes and rates, in the model's units. b keeps its fitted value."""

    modes: Tensor  # (S, C × channels, ny, nx) at the pixel centres of any lattice
    omega: Tensor  # (S, M)
    alpha: Tensor  # (S, M)
    # The compact form, for wide fields: `modes` is (S, R, 1, K), and `mixing` (C, R) makes of it weights of bumps.
    bumps: Tensor | None = None  # (K, 3) as in `BumpModes`
    mixing: Tensor | None = None
    unknown: Tensor | None = None  # (2, n) times, and at each the share of the fading modes' power that no datum tells

    def __post_init__(self) -> None:
        for name, dtype in (("modes", torch.float32), ("omega", torch.float64), ("alpha", torch.float64)):
            object.__setattr__(self, name, torch.as_tensor(getattr(self, name)).detach().to("cpu", dtype))
        if self.unknown is not None:
            object.__setattr__(self, "unknown", torch.as_tensor(self.unknown))
        draws, rows, _, _ = self.modes.shape
        if self.mixing is not None:
            object.__setattr__(self, "bumps", torch.as_tensor(self.bumps, dtype=torch.float64))
            object.__setattr__(self, "mixing", torch.as_tensor(self.mixing, dtype=torch.float32))
            rows = len(self.mixing)
        if self.omega.shape != self.alpha.shape or len(self.omega) != draws or rows % (1 + 2 * self.omega.shape[-1]):
            raise ValueError(f"omega and alpha must have shape {(draws, rows // 2)} to match the modes")

    def __len__(self) -> int:
        return len(self.modes)

    def mode_deviations(self, draw: int) -> ModeField:
        if self.bumps is not None and self.mixing is not None:
            return BumpModes.from_weights(self.mixing @ self.modes[draw, :, 0], self.bumps)
        return LatticeModes.from_values(self.modes[draw].unflatten(0, (1 + 2 * self.omega.shape[1], -1)))

    def dynamics(self, draw: int, model: NeuralDMD, times: Tensor) -> Tensor:
        """The dynamics (T, C) of one draw, in float64.

        A mode fades from the forecast because its phase is lost, not its power. So the share that has faded comes
        back here at a random phase, and the draws spread as far as the source varies.
        """
        fitted = model.spectrum()
        alpha = fitted.alpha + self.alpha[draw] * (fitted.alpha != 0)
        drawn = fitted._replace(alpha=alpha.where(fitted.alpha > 0, alpha.clamp(max=0)))
        # A frequency's error builds up from the middle of each stretch of the record, where the data pin the phase.
        middles = torch.stack(nearest_stretch(times.double(), model.gaps)).mean(0)[:, None]
        drawn = drawn._replace(
            omega=fitted.omega + self.omega[draw], phase=fitted.phase + self.omega[draw] * (0.5 - middles)
        )
        turns = torch.rand(len(model.fade), generator=torch.Generator().manual_seed(draw), dtype=torch.float64)
        scrambled = drawn._replace(phase=drawn.phase + 2 * math.pi * turns)
        lost = -torch.expm1(-2 * model.fade * distance_from_window(times, model.gaps)[:, None])
        if self.unknown is not None:
            lost = torch.tensor(np.interp(times, *np.asarray(self.unknown)))[:, None] * (model.fade > 0)
        dynamics, free = (
            modal_dynamics(drawn, times, model.fade, model.gaps),
            modal_dynamics(scrambled, times, 0 * model.fade),
        )
        dynamics[:, 1:] += lost.sqrt().repeat_interleave(2, dim=1) * free[:, 1:]
        return dynamics
