"""Frames with their colours, and the ticks or arrows that are drawn over them.

Strokes are (count, 4): x and y of both ends, as shares of a picture from its top left corner.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

if TYPE_CHECKING:
    from matplotlib.colors import Normalize

TICK_COLOUR = "#22b8f0"  # clear on every level of the sky's colour map
_ARROW_COLOUR = "#1f2937"
BLANK_COLOUR = "#d7dae0"  # of land; white is zero in a scale of two colours
LEVELS = 204  # of a GIF's 256 colours; the rest are for text, and the last three are these
BLANK, ARROW, TICK = 253, 254, 255
_STROKES_ACROSS = 18
_FAINTEST = 0.12  # of the strongest polarised intensity


class ColourScale(NamedTuple):
    cmap: str
    low: float
    high: float
    is_log: bool = False

    def norm(self) -> "Normalize":
        from matplotlib.colors import LogNorm, Normalize

        return LogNorm(self.low, self.high, clip=True) if self.is_log else Normalize(self.low, self.high)


def colour_scale(values: np.ndarray, *, is_sky: bool = False) -> ColourScale:
    """Black is zero on the sky; a field that swings about zero gets two colours. Land counts for nothing."""
    values = known if len(known := values[np.isfinite(values)]) else np.zeros(1)
    if is_sky:
        return ColourScale("afmhot", 0.0, max(float(values.max()), 1e-30))
    low, high = np.quantile(values, [0.001, 0.999]).tolist()
    if min(-low, high) > 0.4 * max(-low, high):
        return ColourScale("RdBu_r", -max(-low, high), max(-low, high))
    margin = 0.0 if high - low > 1e-5 * abs(high) else 1e-2 * abs(high) or 1.0
    return ColourScale("viridis", low - margin, high + margin)


def size_scale(values: np.ndarray, cmap: str) -> ColourScale:
    return ColourScale(cmap, 0.0, max(float(np.quantile(np.append(values[values > 0], 0), 0.999)), 1e-30))


class Reel(NamedTuple):
    title: str
    frames: np.ndarray  # (T, ny, nx)
    scale: ColourScale
    label: str = ""  # of its colour bar, with the units in brackets
    strokes: list[np.ndarray] | None = None  # of each frame

    @property
    def ink(self) -> str:
        return TICK_COLOUR if self.scale.cmap in ("afmhot", "inferno") else _ARROW_COLOUR

    def levels(self, frames: np.ndarray, cmaps: list[str]) -> np.ndarray:
        """Numbers in the `palette` of these colour maps."""
        count, (cmap, low, high, is_log) = LEVELS // len(cmaps), self.scale
        shares = np.log(frames.clip(min=low) / low) / np.log(high / low) if is_log else (frames - low) / (high - low)
        levels = cmaps.index(cmap) * count + (shares.clip(0, 1) * (count - 1)).round()
        return np.where(np.isnan(frames), BLANK, levels).astype(np.uint8)

    def picture(self, frame: int, size: tuple[int, int], cmaps: list[str]) -> Image.Image:
        """One frame and its strokes, in the `palette` of these colour maps."""
        coarse = self.levels(self.frames[frame], cmaps)
        is_smooth = coarse.max() != BLANK and self.scale.cmap != "hsv"  # a coast and a phase have steps
        picture = Image.fromarray(coarse).resize(size, Image.Resampling.BICUBIC if is_smooth else 0)
        picture = picture.point(np.arange(256).clip(coarse.min(), coarse.max()).tolist())  # a cubic overshoots
        if self.strokes:
            draw_strokes(picture, self.strokes[frame], (0, 0, *size), TICK if self.ink == TICK_COLOUR else ARROW)
        picture.putpalette(palette(cmaps).tobytes())
        return picture


def palette(cmaps: list[str]) -> np.ndarray:
    from matplotlib import colormaps

    colours, count = np.full((256, 3), 255, np.uint8), LEVELS // len(cmaps)
    for number, name in enumerate(cmaps):
        colours[number * count :][:count] = colormaps[name](np.linspace(0, 1, count), bytes=True)[:, :3]
    colours[BLANK:] = [list(bytes.fromhex(colour[1:])) for colour in (BLANK_COLOUR, _ARROW_COLOUR, TICK_COLOUR)]
    return colours


def draw_strokes(picture: Image.Image, strokes: np.ndarray, box: tuple[int, int, int, int], ink: int) -> None:
    pen, (left, top, right, bottom) = ImageDraw.Draw(picture), box
    for stroke in (strokes * np.tile([right - left, bottom - top], 2) + np.tile([left, top], 2)).round().tolist():
        pen.line(stroke, ink, 2 if ink == TICK else 1)


def tick_strokes(linear: np.ndarray) -> list[np.ndarray]:
    """For each frame, ticks along the electric vector, whose length is in proportion to |Q + iU|."""
    size, shape = abs(linear), linear.shape[1:]
    peak = max(float(size.max()), 1e-30)
    bright = np.argwhere(size.max(0) > _FAINTEST * peak)
    stride = max(1, round(np.ptp(bright, axis=0).max() / _STROKES_ACROSS)) if len(bright) else 1
    rows, columns = (np.arange(stride // 2, count, stride) for count in shape)
    centres, strokes = columns + 0.5 + 1j * (rows[:, None] + 0.5), []
    for frame in linear[:, rows[:, None], columns]:
        shown = abs(frame) > _FAINTEST * peak
        # North is up and east is left, and y runs down.
        half = -1j * np.exp(-0.5j * np.angle(frame[shown])) * abs(frame[shown]) / peak * 0.8 * stride
        ends = np.c_[centres[shown] - half, centres[shown] + half]
        strokes.append(ends.view(float) / np.tile(shape[::-1], 2))
    return strokes


def arrow_strokes(flow: np.ndarray, fastest: float, aspect: float) -> list[np.ndarray]:
    """For each frame of u + iv, arrows in proportion to it, with v up. `aspect` is the picture's height over width."""
    spacing = max(aspect, 1) / _STROKES_ACROSS * 1.2  # in widths of the picture
    down, across = ((np.arange(count) + 0.5) / count for count in np.ceil(np.array([aspect, 1]) / spacing))
    rows, columns = ((shares * count).astype(int) for shares, count in zip((down, across), flow.shape[1:], strict=True))
    centres, strokes = across + 1j * aspect * down[:, None], []
    for frame in flow[:, rows[:, None], columns]:
        arrows = frame[shown := np.isfinite(frame)].conj()
        half = arrows / np.maximum(abs(arrows), fastest) * 0.65 * spacing
        tails = centres[shown] + np.outer([-1, 0.3 + 0.35j, 0.3 - 0.35j], half)
        ends = np.stack(np.broadcast_arrays(tails, centres[shown] + half), axis=-1)
        strokes.append(ends.view(float).reshape(-1, 4) / np.tile([1, aspect], 2))
    return strokes
