"""Moving pictures. matplotlib draws the axes once; the frames are pasted into them, as a GIF or by the browser."""

import base64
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
from ndmd_fast.report import style, ticks
from ndmd_fast.report.coasts import coast_mask
from ndmd_fast.report.display import data_uri
from ndmd_fast.report.screen import ColourScale, Screen

_LEVELS = 207  # of a GIF's 256 colours; the rest are for text, and the last is for ticks
_WITHIN_LEVELS = [min(level, _LEVELS - 1) for level in range(256)]  # a cubic overshoots
_TICK_INK = 255
_FRAME_MILLISECONDS = 70
GIF_DPI = 90
_FOOTER_PIXELS = 40
_PREVIEW_PIXELS, _PREVIEW_FRAMES = 160, 48

Box = tuple[int, int, int, int]  # left, top, right and bottom in pixels


class Reel(NamedTuple):
    title: str
    frames: np.ndarray  # (T, ny, nx)
    scale: ColourScale

    def levels(self, frame: np.ndarray) -> np.ndarray:
        shares = self.scale.shares(frame)
        return (np.nan_to_num(shares).clip(0, 1) * (_LEVELS - 1)).round().astype(np.uint8)

    def picture(self, frame: int, size: tuple[int, int]) -> Image.Image:
        """One frame as numbers of colours."""
        coarse = Image.fromarray(self.levels(self.frames[frame]))
        return coarse.resize(size, Image.Resampling.BICUBIC).point(_WITHIN_LEVELS)

    def palette(self) -> np.ndarray:
        return matplotlib.colormaps[self.scale.cmap](np.linspace(0, 1, _LEVELS), bytes=True)[:, :3]


class Film(NamedTuple):
    """Reels that play side by side. `forecast` says of each time whether it lies outside the data.

    `linear` (T, ny, nx) is Q + iU: it is drawn as ticks over the first reel, and as a loop after the last.
    """

    screen: Screen
    reels: Sequence[Reel]
    times: np.ndarray
    forecast: np.ndarray
    linear: np.ndarray | None = None

    def every(self, stride: int) -> "Film":
        reels = [reel._replace(frames=reel.frames[::stride]) for reel in self.reels]
        linear = None if self.linear is None else self.linear[::stride]
        return Film(self.screen, reels, self.times[::stride], self.forecast[::stride], linear)

    def backdrop(self, dpi: int) -> tuple[Image.Image, list[Box]]:
        """The axes, and the box that each reel plays in, and then that of the loop if there is one."""
        shared = len({reel.scale for reel in self.reels}) == 1
        width = 3.4 / max(self.screen.aspect, 0.6) ** 0.5
        height, pitch = width * self.screen.aspect, width + (0.12 if shared else 1.6)
        end = 0.7 + pitch * (len(self.reels) - 1) + width + 0.95
        figure, boxes = style.new_figure(end + (self.linear is not None) * (height + 0.85), height + 0.82, dpi), []

        def place(left: float, width: float) -> Axes:
            boxes.append(
                (round(left * dpi), round(0.32 * dpi), round((left + width) * dpi), round((0.32 + height) * dpi))
            )
            return style.place(figure, left, 0.32, width, height)

        for number, reel in enumerate(self.reels):
            ax = place(0.7 + number * pitch, width)
            axes = "x" if shared and number else "xy"
            shown = style.show_image(ax, self.screen, reel.frames[0], reel.scale, axes=axes)
            shown.set_visible(False)
            style.set_title(ax, reel.title)
            if not shared or number == len(self.reels) - 1:
                style.add_colour_bar(ax, shown, self.screen.value_label)
        if self.linear is not None:
            ticks.draw_loop(ax := place(end + 0.7, height), self.linear.sum((1, 2)), self.forecast)
            style.set_title(ax, "Q–U loop")
        return style.to_image(figure), boxes

    def _overlays(self, boxes: list[Box]) -> list[tuple[Box, list[np.ndarray]]]:
        """Boxes, and the strokes that each frame draws in them."""
        if self.linear is None:
            return []
        return [(boxes[0], ticks.tick_strokes(self.linear)), (boxes[-1], ticks.loop_strokes(self.linear.sum((1, 2))))]

    def _coasts(self, box: Box) -> Image.Image | None:
        if self.screen.result.domain.kind != "geographic":
            return None
        mask = coast_mask(self.screen.extent, (box[2] - box[0], box[3] - box[1]))
        return mask if mask.getbbox() else None

    def write_gif(self, path: str | os.PathLike[str]) -> None:
        """The reels must share a colour map."""
        with style.drawing():
            backdrop, boxes = self.backdrop(GIF_DPI)
        inks = _fade(style.INK, 32), _fade(style.FORECAST, 16), _fade(ticks.TICK_COLOUR, 2)[1:]
        palette, overlays = np.concatenate([self.reels[0].palette(), *inks]), self._overlays(boxes)
        stage = Image.new("L", (backdrop.width, backdrop.height + _FOOTER_PIXELS))
        stage.paste(_nearest(backdrop, palette))
        font = ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSans.ttf", 13)
        pictures, coasts = [], self._coasts(boxes[0])
        for frame in range(len(self.times)):
            picture = stage.copy()
            for reel, (left, top, right, bottom) in zip(self.reels, boxes, strict=False):
                picture.paste(reel.picture(frame, (right - left, bottom - top)), (left, top))
                if coasts is not None:
                    picture.paste(_LEVELS, (left + 1, top + 1), coasts)  # white, to show on dark colours
                    picture.paste(_LEVELS + 31, (left, top), coasts)
            pen = ImageDraw.Draw(picture)
            for (left, top, right, bottom), strokes in overlays:
                for stroke in strokes[frame] * np.tile([right - left, bottom - top], 2) + np.tile([left, top], 2):
                    pen.line(stroke.round().tolist(), _TICK_INK, 2)
            picture.paste(self._footer(frame, stage.width, boxes[0][0], boxes[-1][2], font), (0, backdrop.height))
            pictures.append(picture)
        _save_gif(pictures, palette, path)

    def _footer(self, frame: int, width: int, left: int, right: int, font: ImageFont.FreeTypeFont) -> Image.Image:
        """The time, over a line of time on which the forecast has its own colour."""
        ink, forecast_ink = _LEVELS + 31, _LEVELS + 47
        text = Image.new("L", (width, _FOOTER_PIXELS))
        label = self.screen.time_label(self.times[frame]) + "   forecast" * bool(self.forecast[frame])
        ImageDraw.Draw(text).text((left, 2), label, 255, font)
        cover = np.asarray(text)
        footer = _LEVELS + 32 + cover // 16 if self.forecast[frame] else _LEVELS + cover // 8
        shown = np.arange(right - left) * len(self.times) // (right - left)  # the frame that each pixel stands for
        played, to_come = (np.where(self.forecast[shown], forecast_ink - a, ink - b) for a, b in ((0, 0), (10, 25)))
        footer[25:29, left:right] = np.where(shown <= frame, played, to_come)
        return Image.fromarray(footer)

    def player_html(self) -> str:
        """Markup for player.js."""
        backdrop, boxes = self.backdrop(150)
        strips = []
        for reel, box in zip(self.reels, boxes, strict=False):
            columns = reel.frames.shape[-1]
            strip = Image.fromarray(reel.levels(reel.frames).reshape(-1, columns))
            strip.putpalette(reel.palette().tobytes())
            strips.append((box, reel.title, data_uri(style.to_png(strip))))
        strips += [(box, "polarisation", _vector_strip(strokes)) for box, strokes in self._overlays(boxes)]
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


def write_preview(reel: Reel, aspect: float, path: str | os.PathLike[str]) -> None:
    """A small GIF with no axes, for a gallery."""
    size, stride = (_PREVIEW_PIXELS, round(_PREVIEW_PIXELS * aspect)), -(-len(reel.frames) // _PREVIEW_FRAMES)
    _save_gif([reel.picture(frame, size) for frame in range(0, len(reel.frames), stride)], reel.palette(), path)


def _vector_strip(strokes: list[np.ndarray]) -> str:
    """The frames one below another, as the address of an SVG image."""
    ends = np.concatenate([each.clip(0, 1) + np.array([0, frame, 0, frame]) for frame, each in enumerate(strokes)])
    path = "".join("M{} {}L{} {}".format(*stroke) for stroke in (1000 * ends).round().astype(int).tolist())
    svg = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 1000 {1000 * len(strokes)}" preserveAspectRatio="none">'
        f'<path d="{path}" stroke="{ticks.TICK_COLOUR}" stroke-width="5" stroke-linecap="round"/></svg>'
    )
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


def _fade(colour: str, steps: int) -> np.ndarray:
    return np.linspace(255, list(bytes.fromhex(colour[1:])), steps).round().astype(np.uint8)


def _nearest(image: Image.Image, palette: np.ndarray) -> Image.Image:
    """Pillow's own matching is coarse enough to tint a white background."""
    pixels = np.asarray(image).astype(np.int32)
    _, first, which = np.unique(pixels @ [1 << 16, 1 << 8, 1], return_index=True, return_inverse=True)
    distances = np.square(pixels.reshape(-1, 3)[first, None] - palette).sum(-1)
    return Image.fromarray(distances.argmin(1).astype(np.uint8)[which].reshape(pixels.shape[:2]))


def _save_gif(pictures: list[Image.Image], palette: np.ndarray, path: str | os.PathLike[str]) -> None:
    for picture in pictures:
        picture.putpalette(palette.tobytes())
    duration = max(_FRAME_MILLISECONDS, 3000 // len(pictures))
    with atomic_path(path) as scratch:
        pictures[0].save(
            scratch, "GIF", save_all=True, append_images=pictures[1:], duration=duration, loop=0, optimize=False
        )
