"""Observations, recipes and results small enough to make in a fraction of a second."""

import dataclasses
import warnings
from functools import cache

import numpy as np
import torch

import ndmd_fast as nd
from ndmd_fast.model import DirectSpectrum, Domain, LatticeModes, NeuralDMD, Posterior
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.likelihood import VisibilityLikelihood
from ndmd_fast.subject import Options
from ndmd_fast.training import Progress

FOV_UAS = 160.0


def tiny_recipe(**changes):
    sizes = {"width": 16, "blocks": 1, "npix": 16, "steps": 30, "zernike_steps": 20, "learning_rate": 3e-3}
    return dataclasses.replace(nd.Recipe.named("paper"), **sizes | changes)


@cache
def observation(gains=False, cadence_seconds=720):
    return nd.simulate.observe(nd.simulate.ring_with_spot(), gains=gains, cadence_seconds=cadence_seconds)


def quiet_fit(data, **options):
    """A fit too short to be good, without the warnings that say so."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nd.FitWarning)
        return nd.fit(data, **{"fov_uas": FOV_UAS, "modes": 2, "recipe": tiny_recipe(), "progress": False} | options)


@cache
def sky_result():
    """A short fit with gains."""
    return quiet_fit(observation(gains=True))


def with_posterior(result, draws=4, lattice=8):
    generator, count = torch.Generator().manual_seed(0), len(result.model.fade)
    shapes = (draws, 1 + 2 * count, lattice, lattice), (draws, count), (draws, count)
    return dataclasses.replace(
        result, posterior=Posterior(*(0.01 * torch.randn(s, generator=generator) for s in shapes))
    )


def lattice_model(values, omega=(), alpha=None, fade=None):
    omega = np.array(omega, float)
    spectrum = DirectSpectrum.from_values(0 * omega if alpha is None else alpha, omega)
    return NeuralDMD(LatticeModes.from_values(torch.as_tensor(values)), spectrum, fade).requires_grad_(False)


def imaging_likelihood(data, npix=16, **options):
    imaging = Imaging(data, Options(**options))
    return VisibilityLikelihood(imaging, imaging.domain(FOV_UAS, npix))


def map_result(model, posterior=None, **domain):
    """A result for weather-like samples, around a model made by hand."""
    time = np.datetime64("2020-03-01") + np.arange(11) * np.timedelta64(1, "h")
    data = nd.Samples(
        x=180.0, y=50.0, time=time, value=np.arange(11.0), geographic=True, name="wind speed", units="m/s"
    )
    defaults = {
        "kind": "geographic",
        "x_edges": (170.0, 200.0),
        "y_edges": (40.0, 60.0),
        "shape": (4, 6),
        "time_start": 0.0,
        "time_span": 10.0,
        "epoch": "2020-03-01T00:00:00",
        "name": data.name,
        "units": data.units,
    }
    return nd.Result(
        model=model,
        domain=Domain(**defaults | domain),
        posterior=posterior,
        data=data,
        prediction=np.arange(11.0),
        chi2=1.0,
        chi2_terms={},
        gains=None,
        holdout=None,
        history=Progress(visible=False).history(),
        warnings=(),
        recipe=nd.Recipe(),
        provenance={},
    )
