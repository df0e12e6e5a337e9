"""What a solver, or the paper's initialisation, gives the trainer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ndmd_fast.likelihood import Likelihood
from ndmd_fast.model import Domain, NeuralDMD, Posterior
from ndmd_fast.training.recipes import Schedule


@dataclass(frozen=True, kw_only=True, eq=False)
class Start:
    """A model and, if it is yet to be refined, all that is needed for that. The trainer changes both in place.

    A `posterior` that is a function is called after refinement, before the modes are frozen, and may also set the
    model's `fade`.
    """

    model: NeuralDMD
    domain: Domain
    likelihood: Likelihood | None = None
    schedule: Schedule = field(default_factory=Schedule)
    small_steps: bool = False  # too small for torch to share among threads
    posterior: Posterior | Callable[[NeuralDMD], Posterior | None] | None = None
    channels: tuple[tuple[NeuralDMD, Posterior | None], ...] = ()  # beyond the first, finished: Stokes Q and U, say
    rivals: tuple["Start", ...] = ()  # other models that fit about as well; they are judged, but not refined
    warnings: tuple[str, ...] = ()
    notes: Mapping[str, Any] = field(default_factory=dict)  # what was chosen, fit for JSON; kept as provenance
