"""The look of every figure. Nothing here touches pyplot or the user's own matplotlib settings."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, MaxNLocator
from PIL import Image

from ndmd_fast.atomic import atomic_path
from ndmd_fast.host import borrowed, silenced
from ndmd_fast.report.coasts import draw_coasts
from ndmd_fast.report.reels import BLANK_COLOUR, ColourScale, Reel
from ndmd_fast.report.screen import Screen

INK, GREY, DATA, MODEL = "#1f2937", "#9ca3af", "#2563eb", "#e8590c"
FORECAST, TRACK = "#0e8f8a", "#5eead4"
_MOST_POINTS = 5000
_SETTINGS = {
    "text.parse_math": False,  # a dollar sign in a source's name is a dollar sign
    "text.hinting": "no_hinting",  # a third of the time of all text, and of no use at this resolution
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.useoffset": False,
    "date.converter": "concise",
    "legend.frameon": False,
    "legend.handletextpad": 0.4,
    "legend.fontsize": 8,
    "lines.linewidth": 1.3,
    "lines.markeredgewidth": 0,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    **dict.fromkeys(("xtick.color", "ytick.color"), GREY),
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
}


@contextmanager
def drawing() -> Iterator[None]:
    # It warns of names in scripts that the font lacks. They are still whole in the page's text.
    with borrowed("matplotlib", lambda: matplotlib.style.context(["default", _SETTINGS])), silenced(UserWarning):
        yield


def new_figure(width: float, height: float, dpi: int = 130) -> Figure:
    """Sizes are in inches. Figures are laid out by hand, since an automatic layout draws everything twice more."""
    figure = Figure((width, height), dpi)
    FigureCanvasAgg(figure)
    return figure


def place(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Axes at a distance in inches from the figure's top left corner."""
    across, down = figure.get_size_inches()
    ax = figure.add_axes((left / across, 1 - (top + height) / down, width / across, height / down))
    # Most of matplotlib's time goes to ticks, and to finding where the label beneath them belongs.
    ax.locator_params(nbins=5)
    ax.xaxis.set_label_coords(0.5, -0.27 / height)
    return ax


def set_title(ax: Axes, text: str, **how: Any) -> Text:
    # A given height spares matplotlib a slow search for one.
    return ax.set_title(shortened(text), y=1.0, **how)


def shortened(text: str, most: int = 48) -> str:
    text = "".join(each if each.isprintable() else " " for each in text)
    return text if len(text) <= most else text[: most - 1] + "…"


def show_image(ax: Axes, screen: Screen, image: np.ndarray, scale: ColourScale, *, axes: str = "xy") -> AxesImage:
    """`axes` names those that get ticks and a label."""
    has_steps = scale.cmap == "hsv" or np.isnan(image).any()
    shown = ax.imshow(
        image.clip(min=scale.low) if scale.is_log else image,
        matplotlib.colormaps[scale.cmap].with_extremes(bad=BLANK_COLOUR),
        scale.norm(),
        extent=tuple(screen.extent),
        aspect="auto",
        interpolation="nearest" if has_steps else "bilinear" if scale.is_log else "bicubic",
        interpolation_stage="data",
    )
    frame_map(ax, screen, axes)
    ax.spines[:].set_visible(False)
    return shown


def show_frame(ax: Axes, screen: Screen, reel: Reel, frame: int = 0, *, axes: str = "xy") -> AxesImage:
    if reel.strokes:
        left, right, bottom, top = screen.extent
        lines = [left, top] + reel.strokes[frame].reshape(-1, 2, 2) * [right - left, bottom - top]
        width = 1.3 if screen.is_sky else 0.7
        ax.add_collection(LineCollection(lines.tolist(), colors=reel.ink, linewidths=width), autolim=False)
    return show_image(ax, screen, reel.frames[frame], reel.scale, axes=axes)


def frame_map(ax: Axes, screen: Screen, axes: str = "xy") -> None:
    ax.set(xlim=screen.extent[:2], ylim=screen.extent[2:])
    if screen.result.domain.kind == "geographic":
        draw_coasts(ax, screen.extent)
    for name, axis, label in (("x", ax.xaxis, screen.x_label), ("y", ax.yaxis, screen.y_label)):
        if name in axes:
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
            axis.set_label_text(shortened(label))
        else:
            axis.set_visible(False)


def add_colour_bar(ax: Axes, shown: Any, label: str) -> None:
    figure, box = ax.get_figure(), ax.get_position()
    assert isinstance(figure, Figure)
    inch = 1 / figure.get_figwidth()
    bar = figure.colorbar(shown, cax=figure.add_axes((box.x1 + 0.08 * inch, box.y0, 0.11 * inch, box.height)))
    bar.set_label(shortened(label, int(16 * box.height * figure.get_figheight()) + 12))
    if isinstance(shown.norm, LogNorm):
        bar.formatter = FuncFormatter(lambda value, _: f"{value:g}")
        bar.minorticks_off()
    else:
        bar.locator = MaxNLocator(4, steps=[1, 2, 5, 10])
    bar.ax.spines[:].set_visible(False)


def log_y(ax: Axes) -> None:
    """matplotlib writes the ticks of a logarithmic axis as mathtext, which is turned off."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    plain = FuncFormatter(lambda value, _: f"{value:g}")
    ax.yaxis.set_major_formatter(plain)
    if high < 8 * low:
        ax.yaxis.set_major_locator(MaxNLocator(5))
    ax.minorticks_off()


def thinned(count: int) -> np.ndarray:
    """The rows to draw: all of them, or the same random choice every time."""
    if count <= _MOST_POINTS:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, _MOST_POINTS, replace=False))


def dots(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str = DATA, *, size: float = 1.0, **how: Any) -> None:
    few = len(x) < 300
    ax.plot(x, y, "o", color=colour, markersize=size * (4 if few else 2.2), alpha=0.8 if few else 0.5, **how)


def to_image(figure: Figure) -> Image.Image:
    figure.canvas.draw()
    return as_drawn(figure)


def as_drawn(figure: Figure) -> Image.Image:
    canvas: Any = figure.canvas
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def to_png(image: Image.Image) -> bytes:
    image.save(buffer := io.BytesIO(), "PNG", compress_level=3)
    return buffer.getvalue()


def write_png(image: Image.Image, path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(to_png(image))
