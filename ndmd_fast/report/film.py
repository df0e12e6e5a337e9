"""Moving pictures. matplotlib draws the axes once; the frames are pasted into them, as a GIF or by the browser."""

import json
import os
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from PIL import Image, ImageDraw, ImageFont

from ndmd_fast.atomic import atomic_path
from ndmd_fast.report import style
from ndmd_fast.report.coasts import coast_mask
from ndmd_fast.report.display import data_uri
from ndmd_fast.report.reels import LEVELS, TICK, TICK_COLOUR, Reel, draw_strokes, palette
from ndmd_fast.report.screen import Screen

_INK, _FORECAST_INK = LEVELS + 31, LEVELS + 47  # each ends a fade from white
_FRAME_MILLISECONDS = 70
GIF_DPI = 90
_FOOTER_PIXELS = 40
_PREVIEW_PIXELS, _PREVIEW_FRAMES = 160, 48
_COLUMNS = 3
_DOT = 0.02

Box = tuple[int, int, int, int]  # left, top, right and bottom in pixels


class Film(NamedTuple):
    """Reels that play side by side. `forecast` says of each time whether it lies outside the data.

    `linear` (T, ny, nx) is Q + iU, whose total is drawn as a loop after the last reel.
    """

    screen: Screen
    reels: Sequence[Reel]
    times: np.ndarray
    forecast: np.ndarray
    linear: np.ndarray | None = None

    def backdrop(self, dpi: int) -> tuple[Image.Image, list[Box]]:
        """The axes, and the box that each reel plays in, and then that of the loop if there is one."""
        shared = len({(reel.scale, reel.label) for reel in self.reels}) == 1
        width = 3.4 / max(self.screen.aspect, 0.6) ** 0.5
        height, pitch = width * self.screen.aspect, width + (0.12 if shared else 1.6)
        end = 0.7 + pitch * (min(len(self.reels), _COLUMNS) - 1) + width + 0.95
        rows, boxes = -(-len(self.reels) // _COLUMNS), []
        figure = style.new_figure(end + (self.linear is not None) * (height + 0.85), rows * (height + 0.82), dpi)

        def place(left: float, row: int, width: float) -> Axes:
            top = 0.32 + row * (height + 0.82)
            boxes.append(
                (round(left * dpi), round(top * dpi), round((left + width) * dpi), round((top + height) * dpi))
            )
            return style.place(figure, left, top, width, height)

        for number, reel in enumerate(self.reels):
            ax = place(0.7 + number % _COLUMNS * pitch, number // _COLUMNS, width)
            shown = style.show_image(
                ax, self.screen, reel.frames[0], reel.scale, axes="x" if shared and number else "xy"
            )
            shown.set_visible(False)
            style.set_title(ax, reel.title)
            if not shared or number == len(self.reels) - 1:
                style.add_colour_bar(ax, shown, reel.label)
        if self.linear is not None:
            _draw_loop(place(end + 0.7, 0, height), self.linear.sum((1, 2)), self.forecast)
        return style.to_image(figure), boxes

    def _loop_strokes(self) -> list[np.ndarray]:
        """For each frame, a small ring at its place on the loop."""
        if self.linear is None:
            return []
        low, high = _loop_corners(totals := self.linear.sum((1, 2)))
        ring = _DOT * np.exp(2j * np.pi * np.arange(9) / 8)
        places = ((totals - low) / (high - low).real).conj() + 1j
        return [(place + np.c_[ring[:-1], ring[1:]]).view(float) for place in places]

    def _coasts(self, box: Box) -> Image.Image | None:
        if self.screen.result.domain.kind != "geographic":
            return None
        mask = coast_mask(self.screen.extent, (box[2] - box[0], box[3] - box[1]))
        return mask if mask.getbbox() else None

    def write_gif(self, path: str | os.PathLike[str], stride: int = 1) -> None:
        with style.drawing():
            backdrop, boxes = self.backdrop(GIF_DPI)
        colours = palette(cmaps := sorted({reel.scale.cmap for reel in self.reels}))
        colours[LEVELS : _FORECAST_INK + 1] = np.r_[_fade(style.INK, 32), _fade(style.FORECAST, 16)]
        stage = Image.new("L", (backdrop.width, backdrop.height + _FOOTER_PIXELS))
        stage.paste(_nearest(backdrop, colours))
        stage.putpalette(colours.tobytes())
        font = ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSans.ttf", 13)
        pictures, coasts, loop = [], self._coasts(boxes[0]), self._loop_strokes()
        for frame in range(0, len(self.times), stride):
            pictures.append(picture := stage.copy())
            for reel, (left, top, right, bottom) in zip(self.reels, boxes, strict=False):
                picture.paste(reel.picture(frame, (right - left, bottom - top), cmaps), (left, top))
                if coasts is not None:
                    picture.paste(LEVELS, (left + 1, top + 1), coasts)  # white, to show on dark colours
                    picture.paste(_INK, (left, top), coasts)
            if loop:
                draw_strokes(picture, loop[frame], boxes[-1], TICK)
            footer = self._footer(frame, stage.width, boxes[0][0], max(box[2] for box in boxes), font)
            picture.paste(footer, (0, backdrop.height))
        _save_gif(pictures, path)

    def _footer(self, frame: int, width: int, left: int, right: int, font: ImageFont.FreeTypeFont) -> Image.Image:
        """The time, over a line of time on which the forecast has its own colour."""
        text = Image.new("L", (width, _FOOTER_PIXELS))
        label = self.screen.time_label(self.times[frame]) + "   forecast" * bool(self.forecast[frame])
        ImageDraw.Draw(text).text((left, 2), label, 255, font)
        cover = np.asarray(text)
        footer = _INK + 1 + cover // 16 if self.forecast[frame] else LEVELS + cover // 8
        shown = np.arange(right - left) * len(self.times) // (right - left)  # the frame that each pixel stands for
        played, to_come = (np.where(self.forecast[shown], _FORECAST_INK - a, _INK - b) for a, b in ((0, 0), (10, 25)))
        footer[25:29, left:right] = np.where(shown <= frame, played, to_come)
        return Image.fromarray(footer).convert("P")

    def player_html(self) -> str:
        """Markup for player.js."""
        backdrop, boxes = self.backdrop(150)
        strips = []
        for reel, box in zip(self.reels, boxes, strict=False):
            strip = Image.fromarray(np.concatenate(reel.levels(reel.frames, [reel.scale.cmap])))
            strip.putpalette(palette([reel.scale.cmap]).tobytes())
            strips.append((box, reel.title, data_uri(style.to_png(strip))))
            strips += [(box, "strokes", _vector_strip(reel.strokes, reel.ink))] if reel.strokes else []
        if loop := self._loop_strokes():
            strips.append((boxes[-1], "polarisation", _vector_strip(loop, TICK_COLOUR)))
        reels = over = ""
        if (coasts := self._coasts(boxes[0])) is not None:
            lines = Image.new("RGBA", coasts.size, style.INK)
            lines.putalpha(coasts)
            image = f"url({data_uri(style.to_png(lines))}) 0/100% 100%"
            over = f'<div style="position:absolute;inset:0;background:{image};filter:drop-shadow(0 0 1px #fff)"></div>'
        for (left, top, right, bottom), title, source in strips:
            shares = 100 * np.array([left, top, right - left, bottom - top]) / np.tile(backdrop.size, 2)
            place = "left:{:.3f}%;top:{:.3f}%;width:{:.3f}%;height:{:.3f}%".format(*shares)
            reels += (
                f'<div class="reel" style="{place}"><img alt="{escape(title)}" '
                f'style="height:{100 * len(self.times)}%" src="{source}">{over}</div>'
            )
        labels = json.dumps([self.screen.time_label(time) for time in self.times])
        observed = int((~self.forecast).sum())
        share = 100 * (observed - 0.5) / (len(self.times) - 1) if self.forecast.any() else 100
        return (
            f'<div class="player" data-labels="{escape(labels)}" data-observed="{observed}" '
            f'style="max-width:{backdrop.width * 0.75:.0f}px;--observed:{share:.2f}%">'
            f'<div class="stage"><img alt="" src="{data_uri(style.to_png(backdrop))}">{reels}</div>'
            '<div class="controls"><button type="button">Play</button>'
            f'<input type="range" aria-label="time" min="0" max="{len(self.times) - 1}" value="0">'
            '<output></output><span class="badge"></span></div></div>'
        )


def write_preview(reel: Reel, frames: int, aspect: float, path: str | os.PathLike[str]) -> None:
    """The first frames as a small GIF with no axes, for a gallery."""
    size, stride = (_PREVIEW_PIXELS, round(_PREVIEW_PIXELS * aspect)), -(-frames // _PREVIEW_FRAMES)
    _save_gif([reel.picture(frame, size, [reel.scale.cmap]) for frame in range(0, frames, stride)], path)


def _draw_loop(ax: Axes, totals: np.ndarray, forecast: np.ndarray) -> None:
    """`totals` are in mJy."""
    low, high = _loop_corners(totals)
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    ax.axvline(0, color=style.GREY, linewidth=0.6)
    ahead = forecast | np.append(forecast[1:], False)
    ax.plot(totals.real[~forecast], totals.imag[~forecast], color=style.INK)
    ax.plot(totals.real[ahead], totals.imag[ahead], color=style.FORECAST, linestyle="--")
    ax.set(xlim=(low.real, high.real), ylim=(low.imag, high.imag), xlabel="total Q (mJy)", ylabel="total U (mJy)")
    ax.locator_params(nbins=4, steps=[1, 2, 5, 10])
    style.set_title(ax, "Q–U loop")


def _loop_corners(totals: np.ndarray) -> tuple[complex, complex]:
    """Of a square that holds the loop and the origin."""
    parts = np.append(totals, 0).astype(complex).view(float).reshape(-1, 2)
    middle, reach = complex(*(parts.min(0) + parts.max(0)) / 2), 0.6 * float(np.ptp(parts, axis=0).max()) or 1.0
    return middle - reach * (1 + 1j), middle + reach * (1 + 1j)


def _vector_strip(strokes: list[np.ndarray], ink: str) -> str:
    """The frames one below another, as the address of an SVG image."""
    ends = np.concatenate([each.clip(0, 1) + np.array([0, frame, 0, frame]) for frame, each in enumerate(strokes)])
    path = "".join("M{} {}L{} {}".format(*stroke) for stroke in (1000 * ends).round().astype(int).tolist())
    width = 5 if ink == TICK_COLOUR else 3
    svg = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 1000 {1000 * len(strokes)}" preserveAspectRatio="none">'
        f'<path d="{path}" stroke="{ink}" stroke-width="{width}" stroke-linecap="round"/></svg>'
    )
    return data_uri(svg.encode(), "svg+xml")


def _fade(colour: str, steps: int) -> np.ndarray:
    return np.linspace(255, list(bytes.fromhex(colour[1:])), steps).round().astype(np.uint8)


def _nearest(image: Image.Image, colours: np.ndarray) -> Image.Image:
    """Pillow's own matching is coarse enough to tint a white background."""
    pixels = np.asarray(image).astype(np.int32)
    _, first, which = np.unique(pixels @ [1 << 16, 1 << 8, 1], return_index=True, return_inverse=True)
    distances = np.square(pixels.reshape(-1, 3)[first, None] - colours).sum(-1)
    return Image.fromarray(distances.argmin(1).astype(np.uint8)[which].reshape(pixels.shape[:2]))


def _save_gif(pictures: list[Image.Image], path: str | os.PathLike[str]) -> None:
    duration = max(_FRAME_MILLISECONDS, 3000 // len(pictures))
    with atomic_path(path) as scratch:
        pictures[0].save(
            scratch, "GIF", save_all=True, append_images=pictures[1:], duration=duration, loop=0, optimize=False
        )
