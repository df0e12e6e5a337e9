"""The hand-over from a search, or from the paper's initialisation, to the trainer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ndmd_fast.likelihood import Likelihood
from ndmd_fast.model import Domain, NeuralDMD, Posterior
from ndmd_fast.training.objective import Penalty
from ndmd_fast.training.recipes import Schedule


@dataclass(frozen=True, kw_only=True, eq=False)
class Start:
    """A model and all that is needed to refine it. The trainer changes `model` and `likelihood` in place.

    A `posterior` that is a function is called after refinement, before the modes are frozen, and may also set the
    model's `fade`. One that does not depend on the refinement is given as `draw_meanwhile`, and is drawn beside it.
    """

    model: NeuralDMD
    likelihood: Likelihood
    domain: Domain
    schedule: Schedule = field(default_factory=Schedule)
    penalty: Penalty | None = None
    small_steps: bool = False  # too small for torch to share among threads
    posterior: Posterior | Callable[[NeuralDMD], Posterior | None] | None = None
    draw_meanwhile: Callable[[], Posterior | None] | None = None
    rivals: tuple["Start", ...] = ()  # other models that fit about as well; they are judged, but not refined
    warnings: tuple[str, ...] = ()
    notes: Mapping[str, Any] = field(default_factory=dict)  # what was chosen, fit for JSON; kept as provenance
