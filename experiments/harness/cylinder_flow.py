"""Flow past a cylinder, by XLB's lattice Boltzmann solver. Lengths are in diameters and times in diameters / speed."""

import contextlib
import importlib.util
import io
import itertools
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from harness.problem import Outcome

_INFLOW = 0.1  # in lattice units: Mach 0.17
_UPSTREAM, _LENGTH, _HEIGHT = 3, 12, 6
_WINDOW_X, _WINDOW_Y = (-1, 7), (-2, 2)


def simulate_wake(*, reynolds: float, cells: int, pixels: int, settle: float, frames: int, step: float) -> Outcome:
    """Vorticity at `pixels` to a diameter, from a grid of `cells` to a diameter, after `settle` of spin-up."""
    for package in ("xlb", "warp"):
        if importlib.util.find_spec(package) is None:
            raise ModuleNotFoundError(f"No module named {package!r}", name=package)
    # In XLB 0.3.1, a second flow in one process silently loses its boundaries, the cylinder included.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_simulate, reynolds, cells, pixels, settle, frames, step).result()


def _simulate(reynolds: float, cells: int, pixels: int, settle: float, frames: int, step: float) -> Outcome:
    x = (np.arange(_LENGTH * cells) + 0.5) / cells - _UPSTREAM
    y = (np.arange(_HEIGHT * cells) + 0.5) / cells - _HEIGHT / 2
    solid, ticks = np.hypot(x[:, None], y) < 0.5, round(step * cells / _INFLOW)
    # A sideways push behind the cylinder starts the shedding at once.
    start = np.array([np.ones(solid.shape), 0.5 * np.exp(-((x[:, None] - 1.5) ** 2 + y**2))]) * ~solid
    inside = np.ix_((x > _WINDOW_X[0]) & (x < _WINDOW_X[1]), (y > _WINDOW_Y[0]) & (y < _WINDOW_Y[1]))
    block, movie, first = cells // pixels, [], round(settle / step)
    with contextlib.redirect_stdout(io.StringIO()):
        for u, v in itertools.islice(
            _velocities(solid, start, _INFLOW * cells / reynolds, ticks), first, first + frames
        ):
            curl = ((np.gradient(v, x, axis=0) - np.gradient(u, y, axis=1)) * ~solid)[inside].T
            movie.append(curl.reshape(len(curl) // block, block, -1, block).mean((1, 3)))
    if not np.isfinite(movie[-1]).all():
        raise ArithmeticError(f"the flow at Re = {reynolds:g} blew up on {cells} cells to a diameter; use more")
    x, y = (axis[where.ravel()].reshape(-1, block).mean(1) for axis, where in zip((x, y), inside, strict=True))
    return {"vorticity": np.array(movie), "t": np.arange(frames) * ticks * _INFLOW / cells, "x": x, "y": y}


def _velocities(solid: np.ndarray, start: np.ndarray, viscosity: float, ticks: int) -> Iterator[np.ndarray]:
    """The velocity (2, nx, ny), in units of the inflow, after every `ticks` steps of the lattice."""
    import warp
    import xlb
    from xlb.operator.boundary_condition import EquilibriumBC, ExtrapolationOutflowBC, HalfwayBounceBackBC
    from xlb.operator.stepper import IncompressibleNavierStokesStepper

    policy, backend = xlb.PrecisionPolicy.FP32FP32, xlb.ComputeBackend.WARP
    xlb.init(xlb.velocity_set.D2Q9(precision_policy=policy, compute_backend=backend), backend, policy)
    far, outlet = np.zeros((2, *solid.shape), bool)
    far[0] = far[:, 0] = far[:, -1] = outlet[-1, 1:-1] = True
    boundaries = [
        EquilibriumBC(rho=1.0, u=(_INFLOW, 0.0), indices=np.array(far.nonzero()).tolist()),
        ExtrapolationOutflowBC(indices=np.array(outlet.nonzero()).tolist()),
        HalfwayBounceBackBC(indices=np.array(solid.nonzero()).tolist()),
    ]
    # The entropic collision stays stable where the grid does not resolve the boundary layer.
    stepper = IncompressibleNavierStokesStepper(xlb.grid.grid_factory(solid.shape), boundaries, collision_type="KBC")
    now, later, *masks = stepper.prepare_fields()
    density, velocity = (
        warp.array(field[..., None], dtype=warp.float32) for field in (np.ones_like(start[:1]), _INFLOW * start)
    )
    stepper.equilibrium(density, velocity, now)
    while True:
        for tick in range(ticks):
            later, now = stepper(now, later, *masks, 1 / (3 * viscosity + 0.5), tick)
        stepper.macroscopic(now, density, velocity)
        yield velocity.numpy()[..., 0] * ~solid / _INFLOW
