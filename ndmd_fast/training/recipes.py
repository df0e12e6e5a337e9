"""What a user may choose about a fit (`Recipe`), and how one run of the trainer goes (`Schedule`)."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Literal

from ndmd_fast.errors import InputError

_CHOICES = {"start": ("search", "scan", "zernike", "random"), "spectrum": ("networks", "direct")}
_WHOLE_RANGES = {
    "npix": (4, 2048),
    "chains": (1, 4096),
    "steps": (0, 10**7),
    "posterior_draws": (0, 4096),
    "width": (1, 4096),
    "blocks": (0, 64),
    "bandwidth": (0, 20),
    "zernike_steps": (0, 10**6),
    "warmup_steps": (0, 10**7),
    "plateau_steps": (1, 10**7),
    "batches": (1, 10**5),
}
_REAL_RANGES = {
    "negativity": (0.0, 1e12),
    "max_rate": (1e-3, 1e9),
    "disk_radius": (0.01, 2.0),
    "learning_rate": (1e-12, 10.0),
    "anneal": (0.0, 0.9),
}


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How to fit. `Recipe()` is "fast"; vary another with `dataclasses.replace(Recipe.named("neural"), ...)`."""

    start: Literal["search", "scan", "zernike", "random"] = "search"  # all but the first train the paper's networks
    npix: int | None = None  # pixels along a side of the working grid; None lets the fit choose
    steps: int | None = None  # of the trainer, or the least in each run of the sampler; None lets the fit choose
    chains: int | None = None  # of the sampler, in multiples of eight; None lets the fit choose
    negativity: float = 1.0  # multiplies the penalty on negative brightness in images of the sky; 0 turns it off
    posterior_draws: int = 32  # draws kept for error bars, which the networks do not give

    # The rest applies to the paper's networks.
    width: int = 256
    blocks: int = 4
    bandwidth: int | None = 2  # octaves of the positional encoding, the paper's L; None lets a scan choose
    spectrum: Literal["networks", "direct"] = "networks"
    max_rate: float = 200.0  # bound on ω and −α, per observed window
    disk_radius: float = 0.5  # of the Zernike start, as a share of half the field
    zernike_steps: int = 300
    learning_rate: float = 1e-4
    warmup_steps: int = 0
    plateau_steps: int = 1000  # the rate halves after this many steps without progress
    batches: int = 1  # each step sees one of this many parts of the data
    anneal: float = 0.0  # share of the steps over which an added noise floor shrinks to nothing

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            optional = field.default is None or (field.name, self.start) == ("bandwidth", "scan")
            if value is not None or not optional:
                object.__setattr__(self, field.name, _checked(field.name, value))

    @classmethod
    def named(cls, name: str) -> "Recipe":
        if name == "fast":
            return cls()
        if name == "neural":
            return cls(
                start="scan", width=64, blocks=2, bandwidth=None, learning_rate=0.01, warmup_steps=20, anneal=0.5
            )
        if name == "paper":
            return cls(start="zernike", npix=64, steps=12_000)
        raise InputError(f"recipe must be 'fast', 'neural', 'paper' or a Recipe, not {name!r}")

    @property
    def name(self) -> str:
        """The named recipe that this one is, or is a variant of."""
        return {"search": "fast", "scan": "neural"}.get(self.start, "paper")


def _checked(name: str, value: object) -> object:
    """The value as a plain Python one, which JSON can hold."""
    if name in _CHOICES:
        if value not in _CHOICES[name]:
            raise InputError(f"the recipe's {name} must be one of {', '.join(_CHOICES[name])}, not {value!r}")
        return str(value)
    whole = name in _WHOLE_RANGES
    low, high = _WHOLE_RANGES[name] if whole else _REAL_RANGES[name]
    number = float(value) if isinstance(value, Real) and (isinstance(value, Integral) or not whole) else math.nan
    if not low <= number <= high:
        raise InputError(f"the recipe's {name} must be a {'whole ' * whole}number from {low} to {high}, not {value!r}")
    return int(number) if whole else number


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """One run of the trainer. A step is one evaluation of the objective and its gradient, whatever the method."""

    steps: int = 0
    method: Literal["adam", "lbfgs"] = "adam"
    learning_rate: float = 1e-3  # Adam's
    warmup_steps: int = 0  # Adam's rate rises linearly over these
    plateau_steps: int = 1000  # Adam's rate halves after this many steps without progress
    cooling_steps: int = 0  # Adam's rate falls linearly to nothing over this many last steps
    matrix_rate: float = 0.0  # if set, Adam leaves square matrices to Muon, at this multiple of its rate
    batches: int = 1  # Adam only
    anneal_steps: int = 0  # Adam only: the likelihood is softened, less and less, over these
    memory: int = 20  # pairs that L-BFGS remembers
    tolerance: float = 0.0  # stop once the objective has fallen by less than this ...
    patience: int = 20  # ... over this many steps
