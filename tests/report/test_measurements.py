"""The report says only what the draws support."""

import dataclasses
import re

import numpy as np
import xarray as xr
from small_jets import still_result
from small_rings import SEEN, fit, nights_result

from ndmd_fast import analysis, report, simulate
from ndmd_fast.report import model_plots, style, tables
from ndmd_fast.report.panels import motion_panels
from ndmd_fast.report.view import View


def drawn(plot, view):
    with style.drawing():
        plot(ax := style.place(style.new_figure(4, 4), 0.5, 0.5, 3, 3), view)
    return ax


def test_each_night_has_its_figures_and_the_gap_has_no_frames(tmp_path):
    result = nights_result()
    assert np.floor(View(result).times / 24).tolist() == [0, 6]
    report.write_report(result, tmp_path / "report.html", npix=24)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    row = re.search(r"diameter \(µas\).*?</tr>", page)[0]
    assert len(re.findall(r"\d \([\d.]+ to [\d.]+\)", row)) == 2 and "2017-04-13</th>" in page
    assert "between the chains" in page and "pattern speed" not in page and "Cylinder plot" not in page


def test_a_speed_comes_with_its_interval_and_a_light_curve_with_its_band():
    result = fit(simulate.observe(simulate.ring_with_spot(), cadence_seconds=300), gains=False)
    view, bare = View(result, 32), View(dataclasses.replace(result, posterior=None), 32)
    labels = [drawn(model_plots.cylinder, each).get_legend_handles_labels()[1] for each in (view, bare)]
    assert re.fullmatch(r"pattern 5\.\d+ \(5\.\d+ to 5\.\d+\) rad/h", labels[0][0]) and "pattern" not in str(labels[1])
    assert ["speed" in str(tables.figure_rows(each.ring_figures)) for each in (view, bare)] == [True, False]
    (band,) = drawn(model_plots.light_curve, view).collections
    fluxes = band.get_paths()[0].vertices[:, 1]
    assert 2 < fluxes.min() < view.frames.sum((1, 2)).min() / 1e3 < fluxes.max() < 2.6


def test_a_moving_source_that_is_no_ring_has_no_cylinder_plot():
    data = simulate.observe(simulate.double_source(), **SEEN | {"start_hours": 12.6, "duration_hours": 1.6})
    view = View(fit(data, modes=4, gains=False), 32)
    assert view.shows_motion and view.ring_figures is None and "motion" not in motion_panels(view)


def test_the_interval_of_an_angle_passes_the_end_of_its_range():
    draws = np.linspace(-10, 10, 21)
    figures = {"angle_deg": (draws + 3) % 360, "net_angle": (draws + 177) % 180 - 90}
    rows = tables.figure_rows(xr.Dataset({name: ("draw", each) for name, each in figures.items()}))
    assert [row[1] for row in rows[1:]] == ["3 (-6 to 12)", "87 (78 to 96)"]


def test_a_feature_that_may_be_a_point_has_limits():
    table = analysis.components(still_result()).isel(feature=[0])
    table["size_mas"][:], table["size_mas_error"][:], table["temperature_k"][:] = 0.01, 0.02, 5e13
    assert tables.component_rows(table)[1][-2:] == ["< 0.05", "> 2.0e12"]
