import numpy as np
import pytest
from astropy.io import fits
from small_jets import FRACTIONS, knots, polarised_result, series_result, still_result

from ndmd_fast import report
from ndmd_fast.cli import main
from ndmd_fast.report import jet_plots, model_plots, style
from ndmd_fast.report.view import View


def test_a_series_is_reported_in_mas_and_dates(tmp_path):
    report.write_report(series_result(), tmp_path / "report.html", npix=64)
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ("Apparent speeds", "mas/yr", "in 4 epochs, from 2010-01-01", "Along the jet"))
    assert "Cylinder plot" not in page and "Periods" not in page


def test_years_are_decimal_years():
    view = View(series_result(), npix=32)
    assert view.on_axis(np.array([0, 24 * 182.5])) == pytest.approx([2010, 2010.5])
    assert view.time_label(24 * 31) == "2010-02-01"


def test_the_image_is_in_mjy_per_beam_with_its_beam_at_the_right_angle():
    view = View(still_result())
    assert view.mean.max() == pytest.approx(970, rel=0.05) and view.scale.is_log and "mas" in jet_plots.beam_text(view)
    view.beam = view.beam._replace(angle_deg=30.0)
    with style.drawing():
        model_plots.mean_image(ax := style.place(style.new_figure(4, 4), 0.5, 0.5, 2, 2), view)
    (beam,) = ax.patches
    east, north = np.subtract(beam.get_vertices()[0], beam.center)
    assert np.degrees(np.arctan2(east, north)) == pytest.approx(30) and beam.height > beam.width


def test_the_loop_of_a_polarised_jet_is_in_mjy():
    totals = View(polarised_result()).linear.sum((1, 2))
    assert totals == pytest.approx(1e3 * FRACTIONS @ knots()[:, 0], abs=5)


def test_the_command_writes_fits_at_dates(tmp_path):
    series_result().save(tmp_path / "result.nc")
    words = ["render", tmp_path, "-o", tmp_path / "cube.fits", "--beam", 900, 600, -20]
    assert main([*map(str, words), "--start", "2010-06-01", "--end", "2011-06-01", "--frames", "3"]) == 0
    image, header = fits.getdata(tmp_path / "cube.fits", header=True)
    assert image.shape[1] == 3 and header["BPA"] == -20 and header["DATE-OBS"].startswith("2010-06-01")
