"""Run the search, and hand what it found to the trainer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ndmd_fast.fields.gaussian import GaussianLikelihood
from ndmd_fast.fields.outcome import NO_BETTER_THAN_CONSTANT, FieldStart, mode_counts
from ndmd_fast.inference.line_search import Lines
from ndmd_fast.inference.matrix_free.local import LocalSolver
from ndmd_fast.inference.matrix_free.problem import SETTINGS, Problem
from ndmd_fast.inference.matrix_free.search import Choice, search
from ndmd_fast.inference.matrix_free.solver import Solver
from ndmd_fast.inference.matrix_free.to_model import Converter
from ndmd_fast.kernels.threads import torch_on_one_thread
from ndmd_fast.model import Domain
from ndmd_fast.model.threads import one_blas_thread
from ndmd_fast.subject import Options
from ndmd_fast.training.paper import paper_start
from ndmd_fast.training.progress import Progress
from ndmd_fast.training.recipes import Schedule

_TYPICAL_ROUNDS = 14


def first_model(
    problem: Callable[[], Problem],
    likelihood: GaussianLikelihood,
    domain: Domain,
    options: Options,
    progress: Progress,
    notes: Mapping[str, Any],
    lines: Lines | None,
) -> FieldStart:
    """What the recipe starts from. Only a search builds the `problem`."""
    recipe, modes, seed = options.recipe, options.modes, options.seed
    if recipe.start != "search":
        paper = paper_start(likelihood, domain, recipe, modes=modes, seed=seed, progress=progress)
        return FieldStart(**vars(replace(paper, notes={**notes, **paper.notes})))
    with torch_on_one_thread(likelihood.has_small_steps):
        return _searched(problem(), likelihood, domain, options, progress, notes, lines)


@torch.no_grad()
@one_blas_thread()
def _searched(
    problem: Problem,
    likelihood: GaussianLikelihood,
    domain: Domain,
    options: Options,
    progress: Progress,
    notes: Mapping[str, Any],
    lines: Lines | None,
) -> FieldStart:
    """The posterior mean as a model. It needs no refinement, so the trainer takes steps only if the recipe asks."""
    recipe, modes, seed = options.recipe, options.modes, options.seed

    def finish(choice: Choice, draws: int) -> FieldStart:
        converter = Converter(choice.solver, modes)
        progress.stage("error bars", draws)
        posterior = converter.posterior(choice.errors, draws, progress.advance)
        likelihood.learned_variance = choice.solver.noise
        (model, posterior), *further = converter.channels(posterior)
        learnt = {} if likelihood.sigma_known else {"estimated_sigma": likelihood.unit * choice.solver.noise**0.5}
        return FieldStart(
            model=model,
            likelihood=None if further else likelihood,
            domain=domain,
            posterior=posterior,
            channels=tuple(further),
            lines=Lines(choice.solver.basis.lines, choice.errors),
            schedule=Schedule(steps=recipe.steps or 0, method="lbfgs"),
            warnings=_warnings(choice.solver),
            notes={**notes, **mode_counts(model, choice.solver.basis.lines), **_notes(choice.solver), **learnt},
        )

    def report(solver: Solver) -> None:
        noise = likelihood.noise_variance if likelihood.sigma_known else solver.noise
        progress.advance(chi2=float(solver.residuals().square().mean()) / noise)
        progress.offer(lambda: finish(Choice(solver, 0 * solver.basis.lines), 0))

    progress.stage("search", _TYPICAL_ROUNDS)
    found = progress.remember(
        "search", lambda: search(problem, modes=modes, seed=seed, report=report, lines=lines).to_arrays()
    )
    choice = Choice.from_arrays(found, problem, seed)
    progress.offer(lambda: finish(choice, 0))
    return finish(choice, recipe.posterior_draws)


def _notes(solver: Solver) -> dict[str, Any]:
    return {
        "spatial_functions": int(np.prod(solver.problem.space.shape)),
        "prior": "local" if isinstance(solver, LocalSolver) else "stationary",
        "degrees_of_freedom": round(solver.freedom),
    }


def _warnings(solver: Solver) -> tuple[str, ...]:
    found, problem = [], solver.problem
    if not solver.converged:
        found.append(
            "The solver did not converge, so fine detail may be missing. "
            + (
                "If the data are all but free of noise, give them a small sigma."
                if problem.observations.linear
                else "Give the measurements an initial= frame that is closer to the truth."
            )
        )
    blank = problem.observations.residuals(
        problem.space.expand(torch.zeros_like(solver.mean[:1])), solver.dynamics[:, :1]
    )
    missed = solver.error / max(float(blank.square().mean()), 1e-30)
    if float(blank.abs().max()) > 0 and problem.count >= SETTINGS.fewest_judged and missed > 0.9:
        found.append(NO_BETTER_THAN_CONSTANT)
    clock = problem.clock
    well_sampled = problem.count / np.prod(problem.space.shape) > 3 * clock.size
    if solver.basis.has_continuum and clock.size < len(clock.times) and well_sampled and missed > 0.05:
        found.append(
            f"The record is too long for its time step: what changes faster than {clock.size / 2:.0f} "
            "cycles over the whole of it was taken for noise. Fit shorter stretches to resolve that."
        )
    return tuple(found)
