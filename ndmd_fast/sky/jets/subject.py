"""A jet in `fit`: image each epoch by itself, then join them."""

from functools import partial

import numpy as np
import torch

from ndmd_fast.errors import InputError
from ndmd_fast.kernels.threads import torch_on_one_thread
from ndmd_fast.model.threads import one_blas_thread
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.jets.ensemble import EpochImage, combined
from ndmd_fast.sky.jets.epoch import MOST_ROUNDS, Task, image_epoch
from ndmd_fast.sky.jets.handover import hand_over
from ndmd_fast.sky.jets.polarisation import EpochPolarisation
from ndmd_fast.sky.jets.refinement import Estimate
from ndmd_fast.sky.jets.tasks import FREED_BY_TERMS, tasks_of
from ndmd_fast.training import Progress, Start


@torch.no_grad()
@one_blas_thread(scipy_too=False)
def begin(imaging: Imaging, progress: Progress) -> Start:
    options = imaging.options
    if options.recipe.name != "fast":
        raise InputError(
            f"recipe={options.recipe.name!r} images compact sources, and a jet needs more detail than its network "
            "holds; use recipe='fast', or imager='compact'"
        )
    if frozenset(imaging.terms) not in FREED_BY_TERMS:
        raise InputError(
            f"the jet imager cannot fit {' and '.join(imaging.terms)} alone; add closure_phase and an amplitude term, "
            "leave out data_terms=, or pass imager='compact'"
        )
    tasks, epochs, linear, lowest = tasks_of(imaging), list[EpochImage](), list[EpochPolarisation](), [np.inf]

    def watch(estimate: Estimate) -> None:
        progress.advance(chi2=estimate.chi2, loss=estimate.loss)
        # An epoch that is half done would be a flash in the movie, and a fit that has just begun a step back.
        if not epochs and estimate.cost < lowest[0]:
            lowest[0] = estimate.cost
            progress.offer(partial(hand_over, imaging, [combined([estimate])], []))

    def image(task: Task) -> dict[str, np.ndarray]:
        seed = np.random.SeedSequence([options.seed, len(epochs)]).generate_state(1)[0]
        return image_epoch(task, torch.Generator().manual_seed(int(seed)), watch)

    usual_rounds = MOST_ROUNDS // 3 * (1 + (tasks[0].fits > 2))
    with torch_on_one_thread():
        for task in tasks:
            progress.stage("image", usual_rounds * len(tasks), done=usual_rounds * len(epochs))
            found = progress.remember(f"epoch {len(epochs)}", partial(image, task))
            epochs.append(EpochImage._make(found[name] for name in EpochImage._fields))
            if task.polarised:
                linear.append(EpochPolarisation._make(found[name] for name in EpochPolarisation._fields))
            progress.offer(partial(hand_over, imaging, epochs.copy(), linear.copy()))
    return hand_over(imaging, epochs, linear)
