"""A jet in `fit`: image each epoch by itself, then join them."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ndmd_fast.data.epochs import dates_of, epoch_slices
from ndmd_fast.errors import InputError
from ndmd_fast.kernels.threads import torch_on_one_thread
from ndmd_fast.model.threads import one_blas_thread
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.instrument import FREE_AMPLITUDE
from ndmd_fast.sky.jets.ensemble import EpochImage, combined
from ndmd_fast.sky.jets.epoch import Epoch
from ndmd_fast.sky.jets.polarisation import EpochPolarisation
from ndmd_fast.sky.jets.refinement import Estimate
from ndmd_fast.sky.jets.settings import SETTINGS
from ndmd_fast.sky.jets.to_model import to_model
from ndmd_fast.training import Progress, Start


@torch.no_grad()
@one_blas_thread(scipy_too=False)
def begin(imaging: Imaging, progress: Progress) -> Start:
    _check(imaging)
    spans, lowest = epoch_slices(imaging.data.time), [np.inf]
    epochs, linear, pairs = list[EpochImage](), list[EpochPolarisation](), 1 if spans[1:] else 2

    def watch(estimate: Estimate) -> None:
        progress.advance(chi2=estimate.chi2, loss=estimate.loss)
        # An epoch that is half done would be a flash in the movie, and a fit that has just begun a step back.
        if not epochs and estimate.cost < lowest[0]:
            lowest[0] = estimate.cost
            progress.offer(partial(to_model, imaging, [combined([estimate])], []))

    def image(rows: slice) -> dict[str, np.ndarray]:
        seed = np.random.SeedSequence([imaging.options.seed, len(epochs)]).generate_state(1)[0]
        return _epoch(imaging, rows).image(pairs, torch.Generator().manual_seed(int(seed)), watch)

    usual_rounds = SETTINGS.most_rounds // 3 * pairs
    with torch_on_one_thread():
        for rows in spans:
            progress.stage("image", usual_rounds * len(spans), done=usual_rounds * len(epochs))
            found = progress.remember(f"epoch {len(epochs)}", partial(image, rows))
            epochs.append(EpochImage._make(found[name] for name in EpochImage._fields))
            if imaging.options.stokes != "I":
                linear.append(EpochPolarisation._make(found[name] for name in EpochPolarisation._fields))
            progress.offer(partial(to_model, imaging, epochs.copy(), linear.copy()))
    return to_model(imaging, epochs, linear)


def _check(imaging: Imaging) -> None:
    data, recipe, terms = imaging.data, imaging.options.recipe.name, imaging.terms
    if recipe != "fast":
        raise InputError(
            f"recipe={recipe!r} images compact sources, and a jet needs more detail than its network holds; "
            "use recipe='fast', or imager='compact'"
        )
    if "visibility" not in terms and ("closure_phase" not in terms or len(terms) < 2):
        raise InputError(
            f"the jet imager cannot fit {' and '.join(terms)} alone; add closure_phase and an amplitude term, "
            "leave out data_terms=, or pass imager='compact'"
        )
    for rows in epoch_slices(data.time):
        if not data.vis[rows].any():
            day = dates_of(data.mjd, data.time[rows.start]).astype("datetime64[D]")
            raise InputError(f"every visibility of {day} is zero, so there is nothing to image; leave that epoch out")


def _epoch(imaging: Imaging, rows: slice) -> Epoch:
    data, flux_jy = imaging.derotated._take(rows, "one epoch"), None
    priors = imaging.gains.of_part(imaging.data, data)
    if "visibility" not in imaging.terms:  # gains stand for what the terms do not see, so their widths stay
        amplitude = np.full_like(priors.amplitude, FREE_AMPLITUDE) if imaging.frees_amplitudes else priors.amplitude
        priors = priors._replace(amplitude=amplitude, is_given=np.ones_like(priors.is_given))
    if imaging.options.flux is not None:  # the image is still, so a light curve is divided out
        curve = imaging.flux.at(data.time)
        data, flux_jy = replace(data, **data._divided(curve / curve.mean())), float(curve.mean())
    return Epoch(data, imaging.beam_uas, priors, imaging.options, flux_jy)
