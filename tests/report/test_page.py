import dataclasses
import re
import shutil
import subprocess
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from small_fields import measurements, sensor_result
from small_fits import observation, quiet_fit, sky_result, with_posterior

import ndmd_fast as nd
from ndmd_fast.report import write_report
from ndmd_fast.report.repeat import how_to_repeat

# Markup, broken mathtext, a format field and a script that the font lacks.
NAME = r'<i id="x">$\frac{$ & {0} 星'
EVERY_REPORT = {"Mean image", "Data against model", "Residuals", "Distribution of residuals", "To reproduce it"}
MOVING = {"Reconstruction and forecast", "Uncertainty", "Modes", "Spectrum", "Periods", "Convergence"}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = [], [], {}
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        if self.tags:
            self.texts.setdefault(self.tags[-1], []).append(data)


def report_of(result, folder):
    write_report(result, folder / "report.html")
    return Page((folder / "report.html").read_text(encoding="utf-8"))


def named(result):
    data = dataclasses.replace(result.data, **{"source" if result.domain.kind == "sky" else "name": NAME})
    domain = dataclasses.replace(result.domain, name=NAME, x_name=NAME)
    return dataclasses.replace(result, data=data, domain=domain, warnings=(NAME,))


@pytest.fixture(scope="module")
def sky_report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sky")
    with matplotlib.rc_context({"text.usetex": True}):  # a user's own settings must not reach the report
        return report_of(named(with_posterior(sky_result())), folder), folder / "report.html"


def assert_whole(page, titles):
    assert set(page.texts["h3"]) >= EVERY_REPORT | titles
    assert all(link.startswith("data:image/png") for link in page.links)
    assert page.texts["h1"][0] == NAME
    assert NAME in page.texts["p"]
    assert "i" not in page.tags


def test_a_report_of_visibilities_is_whole_offline_and_keeps_names_as_text(sky_report):
    assert_whole(sky_report[0], MOVING | {"Coverage", "Closure phases", "Gains", "Cylinder plot", "Light curve"})


def test_a_report_of_samples(tmp_path):
    page = report_of(named(sensor_result()), tmp_path)
    assert_whole(page, MOVING | {"Station map", "Time series", "Space and time"})
    assert f"{sensor_result().holdout.attrs['rmse']:.3g} m/s" in page.texts["b"]
    with pytest.raises(FileExistsError):
        write_report(sensor_result(), tmp_path / "report.html")


def test_a_report_of_an_operator_that_is_no_longer_at_hand(tmp_path):
    nd.fit(measurements(), progress=False).save(tmp_path / "fit.nc")
    assert_whole(report_of(named(nd.open_result(tmp_path / "fit.nc")), tmp_path), {"Spectrum", "Space and time"})


def test_a_report_of_one_instant_on_two_baselines(tmp_path):
    data = observation()
    result = quiet_fit(data._take(np.arange(2), "two rows"), modes=0, gains=False)
    page = report_of(named(result), tmp_path)
    assert_whole(page, {"Coverage"})
    assert not set(page.texts["h3"]) & {"Spectrum", "Gains", "Closure phases", "Cylinder plot"}


def test_the_slider_moves_the_movie_and_marks_the_forecast(sky_report, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("needs Chromium")
    drive = """<script>
    const slider = document.querySelector("input"), seen = [];
    for (const frame of [0, slider.max]) {
      slider.value = frame;
      slider.dispatchEvent(new Event("input"));
      const [pane, strip] = [".reel", ".reel img"].map((s) => document.querySelector(s).getBoundingClientRect());
      seen.push(document.querySelector("output").textContent, document.querySelector(".badge").textContent);
      seen.push(Math.abs(frame ? strip.bottom - pane.bottom : strip.top - pane.top) < 1);
    }
    document.title = seen.join("|");
    </script>"""
    (tmp_path / "driven.html").write_text(sky_report[1].read_text(encoding="utf-8") + drive, encoding="utf-8")
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
    command = [browser, *flags, f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "driven.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=240, check=True).stdout
    assert re.search("<title>(.*)</title>", dom)[1] == "12.60 h UT|fitted|true|14.60 h UT|forecast|true"


@pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning")
@pytest.mark.parametrize("from_file", [True, False])
def test_the_python_in_a_report_repeats_the_fit(tmp_path, monkeypatch, from_file):
    monkeypatch.chdir(tmp_path)
    nd.simulate.write_uvfits(observation(), "ring.uvfits")
    data = nd.load("ring.uvfits") if from_file else observation()
    result = quiet_fit(data.inflate_sigma(fraction=0.05).select(uv_min=1e8), gains=False, seed=3)
    result.save("result.nc")
    exec(how_to_repeat(result), namespace := {})
    np.testing.assert_array_equal(namespace["result"].movie(), result.movie())


@pytest.mark.parametrize("make", [sky_result, sensor_result])
def test_a_notebook_shows_frames_facts_and_modes(make):
    result = named(make())
    page = Page(result._repr_html_())
    assert len(page.links) == 6
    assert "i" not in page.tags
    assert f"Warning: {NAME}" in page.texts["p"]
    assert {"dynamic modes", "period (h)"} <= set(page.texts["th"])
