import base64
import dataclasses
import io
import re

import numpy as np
import pytest
from PIL import Image
from small_fields import sensor_result
from small_fits import lattice_model, sky_result

from ndmd_fast.report import sample_plots, style, visibility_plots, write_gif, write_report, write_summary
from ndmd_fast.report.film import GIF_DPI
from ndmd_fast.report.page import film_of
from ndmd_fast.report.pictures import write_pictures
from ndmd_fast.report.view import View


def test_east_is_on_the_left_and_north_at_the_top(tmp_path):
    image = np.zeros((1, 16, 16), np.float32)
    image[0, 2:5, 2:5] = 1
    result = dataclasses.replace(sky_result(), model=lattice_model(image))
    frame = result.movie(13.0)[0]
    peak = frame.isel(frame.argmax(...))
    assert peak["x"] > 0
    assert peak["y"] > 0

    view = View(result)
    assert tuple(view.extent) == pytest.approx((80, -80, -80, 80))
    write_gif(result, tmp_path / "movie.gif")
    with style.drawing():
        box = film_of(view).backdrop(GIF_DPI)[1][0]
    with Image.open(tmp_path / "movie.gif") as gif:
        shown = np.asarray(gif.convert("L").crop(box))
    assert np.argwhere(shown > 200).mean(0) / shown.shape == pytest.approx(3.5 / 16, abs=0.02)


def test_a_map_has_north_at_the_top_and_its_stations_inside_it_across_the_date_line():
    view = View(sensor_result())
    assert view.mean[0].mean() > view.mean[-1].mean() + 3
    left, right, bottom, top = view.extent
    assert left < right < left + 30
    assert bottom < top
    sample_plots.station_map(ax := style.place(style.new_figure(4, 4), 1, 1, 2, 2), view)
    stations, held_out = (points.get_offsets()[:, 0] for points in ax.collections)
    assert (len(stations), len(held_out)) == (24, sensor_result().holdout.attrs["stations"])
    assert ((left <= stations) & (stations <= right)).all()


@pytest.mark.parametrize("forecast", [None, 0, 3.0, 1000.0])
def test_frames_span_the_data_and_then_the_forecast(forecast):
    view, times = View(sky_result(), 8, forecast), sky_result().times
    assert view.times[0] == pytest.approx(times[0])
    assert view.times[view.observed - 1] <= times[-1] + 1e-9
    assert (view.times[view.observed :] > times[-1]).all()
    assert view.times[-1] == pytest.approx(times[-1] + (0.4 if forecast is None else forecast), rel=0.01)
    assert 40 <= len(view.times) <= 162


def test_plotted_closure_phases_do_not_depend_on_gains_or_on_the_order_of_stations():
    result = sky_result()
    data, flip = result.data, np.arange(len(result.data)) % 3 == 0
    phases = np.random.default_rng(0).uniform(-np.pi, np.pi, len(data.index.stations))
    vis = data.vis * np.exp(1j * (phases[data.index.station1] - phases[data.index.station2]))
    changed = dataclasses.replace(
        data,
        vis=np.where(flip, vis.conj(), vis),
        station1=np.where(flip, data.station2, data.station1),
        station2=np.where(flip, data.station1, data.station2),
    )
    figures = (
        visibility_plots.closure_phases_figure(View(dataclasses.replace(result, data=d), 8)) for d in (data, changed)
    )
    before, after = (np.concatenate([ax.lines[0].get_ydata() for ax in figure.axes]) for figure in figures)
    assert np.ptp(before) > 30
    np.testing.assert_allclose(after, before, atol=1e-6)


def test_the_summary_of_samples_is_a_picture(tmp_path):
    write_summary(sensor_result(), tmp_path / "summary.png")
    with Image.open(tmp_path / "summary.png") as picture:
        assert 0.15 < (np.asarray(picture.convert("L")) < 240).mean() < 0.6


def test_the_report_of_a_folder_has_the_cards_of_one_written_alone(tmp_path):
    def cards(path):
        found = re.findall(r'<img alt="([^"]+)" src="data:image/png;base64,([^"]+)"', path.read_text())
        return {title: np.asarray(Image.open(io.BytesIO(base64.b64decode(text))).convert("L")) for title, text in found}

    write_pictures(View(sensor_result()), tmp_path)
    write_report(sensor_result(), tmp_path / "alone.html")
    shared, alone = cards(tmp_path / "report.html"), cards(tmp_path / "alone.html")
    assert list(shared) == list(alone) and "Mean image" in shared
    for title, picture in alone.items():
        assert np.abs(np.subtract(shared[title].shape, picture.shape)).max() <= 1
        assert shared[title].mean() == pytest.approx(picture.mean(), abs=1), title
