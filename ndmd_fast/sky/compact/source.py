"""The prior on a compact source: Gaussian processes in the fields that the link turns into I, Q and U.

log I = envelope(x) + still(x) + moving(x, t), scaled to the light curve;   Q + iU = I p / √(1 + |p|²).
"""

import math

import numpy as np

from ndmd_fast.ops.graph import Array, concatenate, stack
from ndmd_fast.sky.compact.disc import Disc, Functions
from ndmd_fast.sky.compact.hyperpriors import Hyperparameters
from ndmd_fast.sky.compact.motion import Motion

_DEPTH = 25.0  # e-folds to which the envelope falls
_NARROWEST = 0.7  # pixels. A source inside one could not feel the data pull at its shape
_ROUND_LENGTH = 0.25  # fringes
_MOVING_SLOPE = 5.0
_SPIN = 2  # Q + iU turns twice as fast as its ticks


def envelope(hyper: Hyperparameters, disc: Disc) -> Array:
    """−(ρ² / 2 size²)^steepness for an elliptical radius ρ, in its four parts: (4, pixels)."""
    shape, x, y = hyper("ellipticity", 2), disc.x, disc.y
    even = ((1 + shape.square().sum()) ** 0.5 * (x**2 + y**2) + shape[0] * (x**2 - y**2)).stored()
    log_squares = stack([even + shape[1] * (2 * sign * x * y) for sign in (1, -1)]).log()
    log_squares = log_squares - (hyper("size").square() + (_NARROWEST * disc.pixel) ** 2).log()
    depth = ((hyper("steepness") * (math.log(2) - log_squares)).exp() + 1 / _DEPTH).reciprocal()
    nothing = hyper.graph.array(0 * x)
    return -0.5 * stack([depth[0] + depth[1], nothing, nothing, depth[0] - depth[1]])


def matern(functions: Functions, length: Array | float, slope: Array | float, hyper: Hyperparameters) -> Array:
    """The power of each function, before it is normalised."""
    return (1 + hyper.graph.array(length * length) * functions.wavenumber**2) ** (-0.5 * slope)


def still_weights(hyper: Hyperparameters, functions: Functions, gaps_hours: np.ndarray) -> Array:
    """(nights, J): a texture with no direction, and one that is round. From night to night they take a random step."""
    texture = matern(functions, hyper("texture_length"), hyper("texture_slope"), hyper).normalised().stored()
    rings = (
        matern(functions, _ROUND_LENGTH, hyper("round_slope"), hyper) * (-hyper("order_decay") * functions.order).exp()
    )
    power = texture * hyper("texture").square() + rings.normalised() * hyper("roundness").square()
    weights = (power**0.5 * hyper.graph.normal("still", len(functions))).reshape(1, -1)
    return (
        weights + nightly_changes(hyper, "still", texture**0.5 * hyper("nightly_change"), gaps_hours)
        if len(gaps_hours)
        else weights
    )


def nightly_changes(hyper: Hyperparameters, name: str, size: Array, gaps_hours: np.ndarray) -> Array:
    """A random walk about its mean, whose steps grow as the fourth root of the gap."""
    walk = np.tri(len(gaps_hours) + 1, len(gaps_hours), -1) * (gaps_hours / gaps_hours.max()) ** 0.25
    return (walk - walk.mean(0)) @ (size * hyper.graph.normal(f"{name} steps", len(gaps_hours), *size.shape))


def moving_weights(hyper: Hyperparameters, functions: Functions, motion: Motion, night: int) -> Array:
    """(2K, J) of the cosine and the sine of each harmonic, for the field Re Σ c exp(i(mθ ± ωt))."""
    order, is_round = functions.order, functions.order == 0
    power = matern(functions, hyper("eddy") * 3**-0.5, _MOVING_SLOPE, hyper)
    size = (power * (hyper("pulsation").square() * is_round + ~is_round)).normalised() ** 0.5 * hyper("motion")
    in_time = motion.power(hyper, np.arange(order.max() + 1)) ** 0.5
    # A cosine's place holds the real part of c, and its sine's the imaginary part.
    c = hyper.graph.normal(f"moving {night}", motion.harmonics, 2, len(order)) * size * in_time[..., order]
    other, sign, root = (
        c[..., functions.partner],
        np.where(functions.is_sine, -1, 1) * ~is_round,
        math.sqrt(2) * is_round,
    )
    cosine, sine = c[:, 0] * (sign + root) + c[:, 1] * sign, other[:, 1] * (root + ~is_round) - other[:, 0] * ~is_round
    return stack([cosine, sine], 1).reshape(-1, len(order))


def _signed_orders(functions: Functions) -> np.ndarray:
    """Of a complex field, whose wave exp(imθ) takes a cosine's place, and exp(−imθ) its sine's; less the spin."""
    return np.where(functions.is_sine, -functions.order, functions.order) - _SPIN


def _on_real_functions(functions: Functions, real: Array, imag: Array) -> tuple[Array, Array]:
    """From the weights (..., J) of the complex waves to those of the cosines and sines, for Q and for U."""
    cosine, sine = ~functions.is_sine / np.sqrt(1 + (functions.order > 0)), functions.is_sine / math.sqrt(2)
    paired, (real_other, imag_other) = (
        cosine * (functions.order > 0),
        (each[..., functions.partner] for each in (real, imag)),
    )
    return (
        real * cosine + real_other * paired + (imag - imag_other) * sine,
        imag * cosine + imag_other * paired + (real_other - real) * sine,
    )


def still_polarisation(hyper: Hyperparameters, functions: Functions, gaps_hours: np.ndarray) -> Array:
    """(nights, Q or U, J). Ticks at one angle to the radius are round."""
    power = matern(functions, hyper("polarised_length"), 4.0, hyper).stored()
    texture, rings = power.normalised().stored(), (power * np.exp(-2.0 * abs(_signed_orders(functions)))).normalised()
    size = (texture * hyper("polarised_texture").square() + rings * hyper("polarised_roundness").square()) ** 0.5
    c = (size * hyper.graph.normal("polarised", 2, len(functions))).reshape(1, 2, -1)
    if len(gaps_hours):
        change = texture**0.5 * (hyper("nightly_change") * hyper("polarised_texture")) * np.full((2, 1), 2.0)
        c = c + nightly_changes(hyper, "polarised", change, gaps_hours)
    return stack(_on_real_functions(functions, c[:, 0], c[:, 1]), 1)


def moving_polarisation(hyper: Hyperparameters, functions: Functions, motion: Motion, night: int) -> Array:
    """(2K, Q or U, J), for a pattern that takes its ticks round with it."""
    orders, which = np.unique(_signed_orders(functions), return_inverse=True)
    size = matern(functions, hyper("eddy") * 3**-0.5, _MOVING_SLOPE, hyper).normalised() ** 0.5 * hyper(
        "polarised_motion"
    )
    in_time = (motion.power(hyper, orders) ** 0.5)[..., which]
    c = (
        hyper.graph.normal(f"polarised moving {night}", motion.harmonics, 2, 2, len(functions))
        * size
        * in_time[:, :, None]
    )
    real = stack([c[:, 0, 0] + c[:, 1, 0], c[:, 1, 1] - c[:, 0, 1]], 1)
    imag = stack([c[:, 0, 1] + c[:, 1, 1], c[:, 0, 0] - c[:, 1, 0]], 1)
    return stack(_on_real_functions(functions, real, imag), 2).reshape(-1, 2, len(functions))


def on_quadrant(functions: Functions, weights: Array) -> Array:
    """(channels, J) -> (channels, 4, pixels)"""
    graph = weights.graph
    return stack(
        [
            stack([functions.table[:, part] @ graph.copy(weights[k, part]) for part in functions.parts()])
            for k in range(len(weights))
        ]
    )


def with_polarisation(total: Array, polarised: Array | None, axis: int) -> Array:
    total = total.reshape(*total.shape[:axis], 1, *total.shape[axis:])
    return total if polarised is None else concatenate([total, polarised], axis)
