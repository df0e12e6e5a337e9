"""Adam's moments, its move and the decisions on its rate, in float64. `training.optimisers.Adam` is the twin."""

import triton
import triton.language as tl

from ndmd_fast.kernels.triton.launch import kernel
from ndmd_fast.kernels.triton.tiles import double, program, span

BLOCK = tl.constexpr(1024)


@kernel(triton.Config({}, num_warps=8, num_stages=1))
def adam_move(
    gradient: tl.tensor,  # (size,)
    mean: tl.tensor,
    square: tl.tensor,
    move: tl.tensor,
    loss: tl.tensor,  # ()
    gradient_sum: tl.tensor,  # ()
    pace: tl.tensor,  # rate, count, waited, plateau
    next_pace: tl.tensor,  # the same, then the warmth, and whether the step is sound
    size: tl.int64,
    steps: tl.int64,
    warmup_steps: tl.int64,
    cooling_steps: tl.int64,
    anneal_steps: tl.int64,
    plateau_steps: tl.int64,
) -> None:
    """Grid: (blocks,). Every program makes the decisions for itself, and the first writes them down."""
    score, count, plateau = tl.load(loss), tl.load(pace + 1), tl.load(pace + 3)
    sound = (tl.abs(tl.load(gradient_sum)) < float("inf")) & (score == score)
    progress = (score + double(1e-4) * tl.abs(score) < plateau) | (count <= anneal_steps)
    waited = tl.where(progress, 0.0, tl.load(pace + 2) + 1)
    calm = (waited < plateau_steps) & sound
    rate, count = tl.load(pace) * tl.where(calm, 1.0, 0.5), count + 1
    warmth = tl.minimum(count / tl.maximum(warmup_steps, 1), 1.0)
    warmth *= tl.where(cooling_steps > 0, tl.minimum((steps + 1 - count) / tl.maximum(cooling_steps, 1), 1.0), 1.0)
    if program(0) == 0:
        tl.store(next_pace, rate)
        tl.store(next_pace + 1, count)
        tl.store(next_pace + 2, tl.where(calm, waited, 0.0))
        tl.store(next_pace + 3, tl.where(progress & sound, score, plateau))
        tl.store(next_pace + 4, warmth)
        tl.store(next_pace + 5, tl.where(sound, 1.0, 0.0))

    rate *= warmth * tl.sqrt(1 - tl.exp(count * tl.log(double(0.999)))) / (1 - tl.exp(count * tl.log(double(0.9))))
    place = span(program(0) * BLOCK, BLOCK)
    kept = place < tl.where(sound, size, 0)  # a step that is not sound has no gradient, and ends the momentum
    given, first = tl.load(gradient + place, kept, 0.0), tl.load(mean + place, kept, 0.0)
    second = tl.load(square + place, place < size, 0.0)
    first, second = first + double(0.1) * (given - first), second + double(0.001) * (given * given - second)
    tl.store(mean + place, first, place < size)
    tl.store(square + place, second, place < size)
    tl.store(move + place, first * rate / tl.sqrt(second + double(1e-24)), place < size)
