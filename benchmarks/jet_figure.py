"""The manual's picture of jets beside their observers' CLEAN images.

python benchmarks/jet_figure.py docs/images/jets.png A.uvf B.uvf    # with DIFMAP models A.mod and B.mod
"""

import sys
from pathlib import Path

import numpy as np

import ndmd_fast as nd
from ndmd_fast.report import jet_plots, style
from ndmd_fast.report.view import View

SIDE = 2.35  # inches


def clean_image(path: Path, view: View) -> np.ndarray:
    """The components, each shared among its four nearest pixels, and restored as the fit is."""
    flux, radius_mas, degrees = np.loadtxt(path, comments="!", usecols=(0, 1, 2)).T
    east, north = (
        (1 - abs(axis[:, None] - 1e3 * radius_mas * part(np.radians(degrees))) / abs(axis[1] - axis[0])).clip(0)
        for axis, part in ((view.grid.x, np.sin), (view.grid.y, np.cos))
    )
    return view.arrange(north * flux @ east.T)


def main(output: str, *files: str) -> None:
    with style.drawing():
        figure = style.new_figure(len(files) * (SIDE + 1.5) + 0.1, 2 * SIDE + 1.2, dpi=100)
        for column, path in enumerate(map(Path, files)):
            view = View(nd.fit(path))
            name = f"{view.result.data.source}, {view.result.data.frequency_hz / 1e9:.0f} GHz"
            images = {"ndmd_fast": view.mean, "CLEAN": clean_image(path.with_suffix(".mod"), view)}
            for row, (method, image) in enumerate(images.items()):
                ax = style.place(figure, 0.7 + column * (SIDE + 1.5), 0.3 + row * (SIDE + 0.35), SIDE, SIDE)
                style.add_colour_bar(
                    ax, style.show_image(ax, view, image, view.scale, axes="y" + "x" * row), view.units
                )
                jet_plots.contours(ax, view, image)
                style.set_title(ax, f"{name}: {method}")
        style.write_png(style.to_image(figure), output)


if __name__ == "__main__":
    main(*sys.argv[1:])
