"""The maps under which a skewed, non-negative quantity is nearer to Gaussian."""

from dataclasses import dataclass

import numpy as np

_LARGEST_LOG = 80.0  # its exponential still fits in float32


@dataclass(frozen=True)
class Transform:
    """`name` is "log" for log(value + shift), "sqrt", or None for no change."""

    name: str | None = None
    shift: float = 0.0

    def forward(self, values: np.ndarray) -> np.ndarray:
        """A reading below zero counts as zero."""
        if self.name is None:
            return values
        return np.log(values.clip(0) + self.shift) if self.name == "log" else np.sqrt(values.clip(0))

    def inverse(self, values: np.ndarray) -> np.ndarray:
        if self.name is None:
            return values
        if self.name == "log":
            return (np.exp(values.clip(max=_LARGEST_LOG)) - self.shift).clip(0)
        return values.clip(0) ** 2

    def forward_spread(self, values: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """The transformed size of an error `sigma` upwards, which stays finite at a reading of zero."""
        return sigma if self.name is None else self.forward(values.clip(0) + sigma) - self.forward(values)

    def inverse_spread(self, values: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Half the width of the central 68 % of a Gaussian, once it is mapped back."""
        return spread if self.name is None else (self.inverse(values + spread) - self.inverse(values - spread)) / 2
