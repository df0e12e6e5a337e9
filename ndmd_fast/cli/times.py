"""The times of the frames that a command asks for. They are reckoned in the model's time, where dates are numbers."""

import math
from argparse import Namespace

import numpy as np

from ndmd_fast.errors import InputError
from ndmd_fast.report.view import cadence_of
from ndmd_fast.result import Result
from ndmd_fast.result.jet_traits import distinct_times

_MOST_FRAMES = 1_000_000


def requested_times(result: Result, args: Namespace, usual: np.ndarray) -> np.ndarray:
    domain, observed = result.domain, result.domain.scale_time(result.times)
    ranged = [name for name in ("start", "end", "frames", "step") if getattr(args, name) is not None]
    if args.times:
        if ranged or args.forecast is not None:
            raise InputError(f"give either --times or --{(ranged or ['forecast'])[0]}, not both")
        return domain.unscale_time([_scaled(result, text) for text in args.times])
    if not ranged:
        return np.concatenate([usual, forecast_times(result, args.forecast or 0)])
    if args.end is not None and args.forecast is not None:
        raise InputError("give either --end or --forecast, not both")
    first = observed[0] if args.start is None else _scaled(result, args.start)
    last = observed[-1] + (args.forecast or 0) / domain.time_span if args.end is None else _scaled(result, args.end)
    if last < first:
        start, end = domain.unscale_time([first, last])
        raise InputError(f"the frames would start at {start} and end at {end}; give a later --end")
    step = args.step / domain.time_span if args.step else _cadence(result)
    count = args.frames or (last - first) / step + 1 + 1e-6
    if count > _MOST_FRAMES:
        raise InputError(
            f"that is {count:,.0f} frames, over the limit of {_MOST_FRAMES:,}; give --frames or a longer --step"
        )
    return domain.unscale_time(
        np.linspace(first, last, args.frames) if args.frames else first + step * np.arange(int(count))
    )


def forecast_times(result: Result, span: float) -> np.ndarray:
    """Times after the data, at their usual cadence. The last is `span` past their end."""
    ahead, cadence = span / result.domain.time_span, _cadence(result)
    count = max(math.ceil(ahead / cadence - 1e-3), bool(span))
    if count > _MOST_FRAMES:
        raise InputError(
            f"at the data's cadence the forecast has {count:,} frames, over the limit of {_MOST_FRAMES:,}; "
            "shorten --forecast, or use `ndmd render` with --frames or --step"
        )
    steps = np.minimum(cadence * np.arange(1, count + 1), ahead)
    return result.domain.unscale_time(result.domain.scale_time(result.times[-1]) + steps)


def _cadence(result: Result) -> float:
    return cadence_of(result.domain.scale_time(distinct_times(result)))


def listed_times(result: Result, texts: list[str]) -> np.ndarray:
    """Numbers or dates, as they were typed."""
    try:
        times = np.array(texts, float)
    except ValueError:
        times = np.array(texts)
    return result.domain.parse_time(times)


def _scaled(result: Result, text: str) -> float:
    return float(result.domain.scale_time(listed_times(result, [text]))[0])
