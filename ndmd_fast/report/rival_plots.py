"""A fit beside its rivals."""

import numpy as np
from matplotlib.figure import Figure

from ndmd_fast.report import model_plots, style
from ndmd_fast.report.screen import Screen, colour_scale
from ndmd_fast.report.view import View
from ndmd_fast.result.grid import Grid

_RIVAL_NPIX, _RIVAL_FRAMES = 96, 3


def rivals_figure(view: View) -> Figure | None:
    """The answer and each rival on one field and colour scale: the mean image, and frames if the source moves."""
    results = [view.result, *view.result.rivals]
    if len(results) == 1:
        return None
    fov_uas = max(float(np.ptp(each.domain.x_edges)) for each in results)
    screen = Screen(view.result, Grid(view.result.domain, _RIVAL_NPIX, fov_uas=fov_uas))
    times = view.times[: view.observed]
    movies = [screen.arrange(each.movie(times, **screen.where)) for each in results]
    names = ["This fit", *(f"Rival {number}" for number in range(1, len(results)))]
    shares = (each.provenance.get("notes", {}).get("share") for each in results)
    labels = [
        f"{name}, " + (f"{share:.0%} of the draws" if share else f"χ² {each.chi2:.3g}")
        for name, each, share in zip(names, results, shares, strict=True)
    ]
    if view.moves:
        frames = np.linspace(0, len(times) - 1, _RIVAL_FRAMES + 2).round().astype(int)[1:-1].tolist()
        rows, titles = [[movie.mean(0), *movie[frames]] for movie in movies], ["mean", *map(view.label_of, frames)]
    else:
        rows, titles = [[movie.mean(0) for movie in movies]], labels
    width, scale = min(2.2, 9.0 / len(titles) - 0.05), colour_scale(np.array(rows), is_sky=True)
    figure = style.new_figure(10.8, len(rows) * (width + 0.05) + 0.9)
    for number, row in enumerate(rows):
        axes = model_plots.frame_row(
            figure, screen, row, scale, 0.35 + number * (width + 0.05), width, last=row is rows[-1]
        )
        if view.moves:
            axes[0].text(0.04, 0.96, labels[number], color="white", va="top", transform=axes[0].transAxes)
        for ax, title in zip(axes, titles if number == 0 else (), strict=False):
            style.set_title(ax, title, fontsize=9)
    return figure
