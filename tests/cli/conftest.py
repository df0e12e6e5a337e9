from typing import NamedTuple

import pytest
from small_fields import sensor_result
from small_fits import observation, sky_result

import ndmd_fast as nd
from ndmd_fast.cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str

    def refused(self, *phrases):
        """One line, with no traceback, that holds every phrase."""
        assert self.status != 0
        assert len(self.err.splitlines()) == 1, self.err
        assert all(phrase in self.err for phrase in phrases), self.err
        return True


@pytest.fixture
def ndmd(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return Run(status, *capsys.readouterr())

    return run


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes longer than a tiny fit."""
    monkeypatch.setattr("ndmd_fast.report.pictures.write_pictures", lambda view, folder: None)


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    nd.simulate.write_uvfits(observation(gains=True), folder / "ring.uvfits")
    sky_result().save(folder / "sky.nc")
    sensor_result().save(folder / "map.nc")
    return folder
