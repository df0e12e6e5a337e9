"""Every method with its size and its tuning budget, in one place."""

from rivals import dmd, interpolation, networks, pixel_dmd, resolve_movie, starwarps

from harness.ours import neural_dmd
from harness.run import Method, Run

_RATES = (3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3)
_BANDWIDTHS = (0, 1, 2, 3, 5, 8, 10)
_RANKS = (1, 3, 5, 11, 21, 31, 41, 81, 161)

FAST = Method("NeuralDMD, fast recipe", neural_dmd)
PERSISTENCE = Method("persistence", interpolation.persistence)
TRUE_MEAN = Method("true mean image", interpolation.true_mean)
SPLINE = Method("spline", interpolation.spline, {"smoothing": 1e-4}, {"smoothing": (0, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1)})
THREE_D_VAR = Method(
    "3D-Var", interpolation.three_d_var, {"sigma_pixels": 2}, {"sigma_pixels": (0.25, 0.5, 1, 2, 4, 8, 16, 32)}
)
DMD = Method("DMD", dmd.classical, {"rank": 21}, {"rank": _RANKS}, tune_on_forecast=True)
OPTIMISED_DMD = Method("optDMD", dmd.optimised, {"rank": 21}, {"rank": _RANKS}, tune_on_forecast=True)


def _network_size(run: Run) -> dict[str, int]:
    return run.pick(
        {"width": 16, "blocks": 1, "steps": 20},
        {"width": 64, "blocks": 2, "steps": 1000},
        {"width": 256, "blocks": 4, "steps": 12_000},
    )


def _sky_npix(run: Run) -> int:
    return run.pick(12, 16, 100)


def neural_recipe(run: Run) -> Method:
    """With its defaults, and never tuned."""
    size = _network_size(run) if run.size == "quick" else {}
    return Method("NeuralDMD, neural recipe", neural_dmd, {"recipe": "neural"} | size)


def paper_recipe(run: Run, *, sky: bool) -> Method:
    """The paper's recipe. Below the paper's size it is shrunk like the rival networks, and tuned like them."""
    settings = {"recipe": "paper"} | _network_size(run)
    if sky:
        settings |= {"npix": _sky_npix(run), "zernike_steps": run.pick(10, 200, 300)}
    else:
        settings |= {"modes": run.pick(3, 30, 40)}
    settings |= {"bandwidth": 2 if sky else 3}
    ladders: dict[str, tuple[float, ...]] = {}
    if run.size != "paper":
        settings |= {"plateau_steps": 100, "warmup_steps": 30, "learning_rate": 1e-2}
        ladders["learning_rate"] = _RATES
    if sky:
        settings |= {"negativity": run.pick(1, 30, 1), "anneal": 0}
        ladders |= {"negativity": (0, 1, 30, 300, 3000, 30_000), "anneal": (0, 0.5)}
    return Method("NeuralDMD, paper recipe", neural_dmd, settings, ladders | {"bandwidth": _BANDWIDTHS})


def network(run: Run, backbone: str, *, sky: bool, bandwidth: int = 2) -> Method:
    settings = _network_size(run) | {"backbone": backbone} | ({"npix": _sky_npix(run)} if sky else {})
    if run.size == "default":  # a step sees only part of the data; at 1,000 steps the MLP's error was twice as large
        settings["steps"] = 3000
    settings |= {"learning_rate": run.pick(3e-3, 3e-3, 3e-4), "bandwidth": bandwidth}
    return Method(backbone, networks.space_time_network, settings, {"learning_rate": _RATES, "bandwidth": _BANDWIDTHS})


def optimised_dmd_tv(run: Run) -> Method:
    settings = {"npix": _sky_npix(run), "steps": run.pick(20, 1000, 12_000), "weight": 0.3}
    weights = (0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
    return Method("optDMD + TV", pixel_dmd.total_variation, settings, {"weight": weights})


def star_warps(run: Run) -> Method:
    # Its cost grows as the sixth power of the grid's side, so it never gets the paper's 100.
    settings = {"npix": run.pick(10, 20, 40), "change": 0.3, "falloff": 4}
    ladders = {"falloff": (1, 2, 3, 4, 5, 6, 8, 10), "change": (0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 2.0)}
    return Method("StarWarps", starwarps.star_warps, settings, ladders)


def resolve(run: Run) -> Method:
    settings = run.pick(
        {"npix": 16, "bins": 4, "iterations": 1},
        {"npix": 24, "bins": 97, "iterations": 6},
        {"npix": 64, "bins": 97, "iterations": 30},
    )
    ladders = {"fluctuations": (0.08, 0.17, 0.35, 0.7, 1.5, 3.0)}
    return Method("resolve", resolve_movie.resolve_movie, settings | {"fluctuations": 0.7}, ladders)
