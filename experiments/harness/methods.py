"""Every method with its size and its tuning budget, in one place."""

from rivals import dmd, interpolation, networks, pixel_dmd, resolve_movie, starwarps

from harness.ours import neural_dmd
from harness.run import Method, Run

FAST = Method("NeuralDMD, fast recipe", neural_dmd)
PERSISTENCE = Method("persistence", interpolation.persistence)
TRUE_MEAN = Method("true mean image", interpolation.true_mean)
SPLINE = Method("spline", interpolation.spline, candidates={"smoothing": (1e-3, 1e-8, 1e-6, 1e-4, 1e-2)})
THREE_D_VAR = Method("3D-Var", interpolation.three_d_var, candidates={"sigma_pixels": (4, 0.5, 1, 2, 8, 16)})
DMD = Method("DMD", dmd.classical, candidates={"rank": (5, 3, 11, 21, 41, 81)}, tune_on_forecast=True)
OPTIMISED_DMD = Method("optDMD", dmd.optimised, candidates={"rank": (5, 3, 11, 21, 31)}, tune_on_forecast=True)


def _network_size(run: Run) -> dict[str, int]:
    return run.pick(
        {"width": 16, "blocks": 1, "steps": 20},
        {"width": 64, "blocks": 2, "steps": 1000},
        {"width": 256, "blocks": 4, "steps": 12_000},
    )


def _sky_npix(run: Run) -> int:
    return run.pick(12, 16, 100)


def paper_recipe(run: Run, *, sky: bool) -> Method:
    """The paper's recipe. Below the paper's size it is shrunk like the rival networks, and tuned like them."""
    settings = _network_size(run) | ({"npix": _sky_npix(run), "zernike_steps": run.pick(10, 200, 300)} if sky else {})
    candidates = {"learning_rate": run.pick((3e-3,), (3e-3, 1e-2, 3e-2), (1e-4,))}
    if not sky:
        candidates |= {"bandwidth": run.pick((2,), (3,), (2, 5, 8)), "modes": run.pick((3,), (30,), (40, 75))}
    shrunk = {"plateau_steps": 100, "warmup_steps": 30} if run.size != "paper" else {}
    refinements = [{"negativity": 30}, {"negativity": 300}, {"anneal": 0.5}, {"bandwidth": 1}] if sky else []
    refinements += [] if sky or run.size == "paper" else [{"bandwidth": 1}, {"bandwidth": 5}]
    return Method("NeuralDMD, paper recipe", neural_dmd, settings | shrunk, candidates, refinements)


def network(run: Run, backbone: str, *, sky: bool, bandwidths: tuple[int, ...] = (3, 1, 2)) -> Method:
    settings = _network_size(run) | {"backbone": backbone} | ({"npix": _sky_npix(run)} if sky else {})
    if run.size == "default":  # a step sees only part of the data; at 1,000 steps the MLP's error was twice as large
        settings["steps"] = 3000
    rates = run.pick((3e-3,), (3e-3, 1e-3, 1e-2), (1e-4, 3e-4, 1e-3))
    first, *others = run.pick(bandwidths, bandwidths, (3, 1, 6, 10))
    candidates = {"learning_rate": rates, "bandwidth": (first,)}
    return Method(backbone, networks.space_time_network, settings, candidates, [{"bandwidth": each} for each in others])


def optimised_dmd_tv(run: Run) -> Method:
    settings = {"npix": _sky_npix(run), "steps": run.pick(20, 1000, 12_000)}
    return Method("optDMD + TV", pixel_dmd.total_variation, settings, {"weight": (3.0, 0.03, 0.1, 0.3, 1.0, 10.0)})


def star_warps(run: Run) -> Method:
    # Its cost grows as the sixth power of the grid's side, so it never gets the paper's 100.
    candidates = {
        "change": run.pick((0.1,), (0.1, 0.3, 0.6), (0.03, 0.1, 0.3, 0.6)),
        "falloff": (3,),
    }
    slopes = [{"falloff": 2}, {"falloff": 4}]
    return Method("StarWarps", starwarps.star_warps, {"npix": run.pick(10, 20, 40)}, candidates, slopes)


def resolve(run: Run) -> Method:
    settings = run.pick(
        {"npix": 16, "bins": 4, "iterations": 1},
        {"npix": 24, "bins": 97, "iterations": 6},
        {"npix": 64, "bins": 97, "iterations": 30},
    )
    return Method("resolve", resolve_movie.resolve_movie, settings, {"fluctuations": (0.7, 1.5)})
