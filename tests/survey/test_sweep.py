import csv
import dataclasses
import os
import shutil
import signal
import threading
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from small_fields import TINY_SETTINGS, measurements, sensors, stopped_while_training
from small_fits import observation, tiny_recipe

import ndmd_fast as nd
from ndmd_fast.survey import worker
from ndmd_fast.survey.identity import fit_digest, source_digest


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nd.simulate.write_uvfits(observation(), "ring.uvfits")
    usual = {"output": "out", "workers": 0, "reports": False, "progress": False}
    return lambda data, settings=None, **options: nd.sweep(data, settings, **usual | options)


@pytest.fixture
def fitted(monkeypatch):
    """The seeds of the fits that are begun."""
    seeds = []
    monkeypatch.setattr(worker, "fit", lambda data, **how: seeds.append(how.get("seed", 0)) or nd.fit(data, **how))
    return seeds


def test_a_grid_is_fitted_ranked_and_not_fitted_again(sweep, fitted):
    settings = TINY_SETTINGS | {"gains": False, "noise_jy": [None, 0.5]}
    table = sweep("ring.uvfits", settings, seeds=[0, 1])
    assert table["rank"].tolist() == [1, 2, 3, 4]
    assert table["chi2_uninflated"].is_monotonic_increasing
    assert table["chi2"].tolist() == [nd.open_result(path).chi2 for path in table["result"]]
    assert pd.read_csv("out/survey.csv")["chi2"].tolist() == pytest.approx(table["chi2"].tolist())
    gallery = Path("out/gallery.html").read_text(encoding="utf-8")
    places = [gallery.index(Path(path).parent.name) for path in table["result"]]
    assert places == sorted(places)
    assert gallery.count("data:image/gif") == 4

    fitted.clear()
    pd.testing.assert_frame_equal(sweep("ring.uvfits", settings, seeds=[0, 1], workers=None), table)
    Path(table["result"][0]).with_name("record.json").write_text("{")
    assert (sweep("ring.uvfits", settings, seeds=[0, 1])["status"] == "done").all()
    assert not fitted
    sweep("ring.uvfits", settings | {"noise_jy": 0.5}, seeds=range(3))
    assert fitted == [2]


def test_inflated_errors_do_not_win(sweep):
    grids = [{}, {"noise_fraction": 0.3}, {"noise_jy": 0.1}]
    scattered = dataclasses.replace(observation(), vis=observation().vis ** 2 / observation().deblur().vis)
    nd.simulate.write_uvfits(scattered, "scattered.uvfits")
    data, common = scattered.deblur(), {"gains": False, "deblur": True}
    table = sweep("scattered.uvfits", [common | grid for grid in grids])
    assert table["noise_fraction"][0] is None and table["noise_jy"][0] is None and table["chi2"].idxmin() != 0
    for path, chi2 in zip(table["result"], table["chi2_uninflated"], strict=True):
        misfit = np.abs(nd.open_result(path).prediction - data.vis) / data.sigma
        assert chi2 == pytest.approx(np.mean(misfit**2) / 2, rel=1e-3)


def test_a_column_of_larger_errors_does_not_win(sweep):
    data = sensors()
    readings = pd.DataFrame({"lon": data.x, "lat": data.y, "time": data.time, "wind": data.value, "a": 0.02, "b": 2.0})
    table = sweep(readings, {"value": "wind", "sigma": ["b", "a"]})
    assert table["sigma"].tolist() == ["a", "b"] and table["chi2"].idxmax() == 0


@pytest.mark.parametrize("name", ["survey.csv", "gallery.html"])
def test_a_file_that_no_sweep_wrote_is_spared(sweep, fitted, name):
    Path("out").mkdir()
    Path("out", name).write_text("data,rank,status,mine")
    with pytest.raises(nd.InputError, match=f"{name} was not written by a sweep"):
        sweep("ring.uvfits", TINY_SETTINGS)
    assert Path("out", name).read_text() == "data,rank,status,mine" and not fitted


def test_a_fit_that_cannot_be_saved_keeps_its_checkpoint(sweep):
    with mock.patch.object(nd.Result, "save", side_effect=OSError("full")):
        assert sweep("ring.uvfits", TINY_SETTINGS)["status"].tolist() == ["failed"]
    (checkpoint,) = Path("out").rglob("checkpoint.npz")
    assert sweep("ring.uvfits", TINY_SETTINGS)["status"].tolist() == ["done"] and not checkpoint.exists()


def test_a_failure_is_recorded_stops_nothing_and_is_tried_again(sweep):
    files = ["=<b>late.uvfits", "ring.uvfits"]
    table = sweep(files, [TINY_SETTINGS, TINY_SETTINGS | {"uv_min": 1e12}])
    assert table["status"].tolist() == ["failed", "failed", "done", "failed"]
    assert "leaves no visibilities" in table["error"][3]
    with open("out/survey.csv", encoding="utf-8") as file:
        assert next(csv.DictReader(file))["data"] == "'=<b>late.uvfits"
    assert "<b>" not in Path("out/gallery.html").read_text(encoding="utf-8")
    shutil.copy("ring.uvfits", files[0])
    assert sweep(files, TINY_SETTINGS)["status"].tolist() == ["done", "done"]


def test_an_interrupted_fit_is_not_taken_for_a_finished_one(sweep):
    with stopped_while_training(KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        sweep("ring.uvfits", TINY_SETTINGS, seeds=[0, 1])
    assert pd.read_csv("out/survey.csv")["status"].tolist() == ["pending", "pending"]
    next(Path("out").rglob("checkpoint.npz")).write_text("damaged")
    assert not nd.open_result(sweep("ring.uvfits", TINY_SETTINGS)["result"][0]).provenance["interrupted"]


def test_samples_are_ranked_by_their_held_out_error(sweep, monkeypatch):
    monkeypatch.setattr(worker, "write_report_page", lambda view, path: path.touch())
    table = sweep({"wind": sensors()}, {"modes": [0, None], "holdout": 0.2}, reports=True)
    assert table["modes"].tolist() == [None, 0]
    assert table["holdout_rmse"][0] < table["holdout_rmse"][1]
    assert table.attrs["ranked_by"] == {"wind": "holdout_rmse"}
    link = Path(table["result"][0]).with_name("report.html").relative_to(Path("out").absolute())
    assert f'href="{link.as_posix()}"' in Path("out/gallery.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"settings": {"fov": [1]}}, "did you mean 'fov_uas'"),
        ({"settings": {"modes": []}}, "0 fits"),
        ({"settings": {"seed": [1]}}, "seeds"),
        ({"settings": "modes"}, "must be a dict"),
        ({"settings": {"modes": range(400), "flux": range(400)}}, "160,000 fits"),
        ({"workers": -1}, "whole number"),
    ],
)
def test_a_wrong_survey_is_refused_at_once(sweep, options, phrase):
    with pytest.raises(nd.InputError, match=phrase):
        sweep("ring.uvfits", **options)
    assert not Path("out").exists()


def test_a_fit_is_known_by_its_data_and_settings_however_they_are_spelled(tmp_path):
    def digest(source="ring", **settings):
        return fit_digest(source_digest(source), settings)

    assert digest(fov_uas=160) == digest(modes=None, gains=True, deblur=False, fov_uas=160.0, seed=0)
    assert digest(sensors()) == digest(sensors())
    assert digest(measurements(lambda frames: frames * 2j)) == digest(measurements(lambda movie: 2j * movie))
    (tmp_path / "file").write_text("one")
    earlier = [digest(tmp_path / "file"), digest(flux=str(tmp_path / "file"))]
    (tmp_path / "file").write_text("two")
    distinct = [
        *earlier,
        digest(tmp_path / "file"),
        digest(flux=str(tmp_path / "file")),
        *(digest(**{name: value}) for name, value in [("modes", 0), ("seed", 1), ("gains", False), ("gains", 0.1)]),
        *(digest(recipe=tiny_recipe(steps=steps)) for steps in (1, 2)),
        *(digest(flux=np.r_[np.ones(900), value, np.ones(900)]) for value in (1, 2)),
        *(digest(measurements(lambda frames, scale=scale: frames * scale)) for scale in (1j, 2j)),
        digest(observation()),
        digest(observation().inflate_sigma(0.1)),
    ]
    assert len(set(distinct)) == len(distinct)


def test_local_processes_outlive_a_fit_that_kills_its_worker(sweep):
    parent = os.getpid()
    data = {
        "deadly": measurements(lambda frames: frames * (1 + 1j) if os.getpid() == parent else os._exit(1)),
        "sound": measurements(lambda frames: frames * (1 + 1j)),
    }
    table = sweep(data, {"modes": 1}, workers=1)
    assert table["status"].tolist() == ["failed", "done"]
    assert "worker died" in table["error"][0]
    assert table["omega"][1] == pytest.approx(0.8, rel=0.02)


def test_a_cluster_finishes_every_fit_though_a_worker_is_killed(sweep):
    distributed = pytest.importorskip("distributed")
    settings = TINY_SETTINGS | {"gains": False, "recipe.steps": 20}
    where = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster,
        cluster.get_client() as client,
    ):
        pids, killed, ended = client.run(os.getpid), [], threading.Event()

        def kill_a_busy_worker():
            while not any(Path("out").glob("fits/*/checkpoint.npz")) and not ended.is_set():
                time.sleep(0.02)
            busy = [address for address, tasks in client.processing().items() if tasks]
            os.kill(pids[busy[0]], signal.SIGKILL)
            killed.append(busy[0])

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        try:
            table = sweep("ring.uvfits", settings, seeds=range(3), workers=None, client=cluster.scheduler_address)
        finally:
            ended.set()
            killer.join()
        assert killed[0] not in client.nthreads()
        assert table["status"].tolist() == ["done"] * 3

        failed = sweep("absent.uvfits", workers=None, client=client)
        assert failed["status"].tolist() == ["failed"]
        assert client.status == "running"
    alone = sweep("ring.uvfits", settings, output="alone")
    assert table.set_index("seed")["chi2"][0] == pytest.approx(alone["chi2"][0], rel=1e-2)
