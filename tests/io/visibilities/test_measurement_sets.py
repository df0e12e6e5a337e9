import io
import shutil
import sys
import tarfile
import tempfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ndmd_fast as nd
from ndmd_fast.io import limits

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def made():
    pytest.importorskip("casacore")
    import measurement_sets

    return measurement_sets


@pytest.fixture(scope="module")
def folder(made, tmp_path_factory):
    return made.write(tmp_path_factory.mktemp("set") / "obs.ms", windows=(0, 1))


def assert_is_the_point(made, data, flux=1):
    point = flux * made.point(data.u, data.v)
    assert_allclose([data.vis, data.rl], [point, made.POLARISED * point], atol=1e-5)


def test_windows_of_different_shapes(made, folder):
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    data = nd.load(folder)
    assert_is_the_point(made, data)
    assert (len(data), data.source, data.mjd, data._index.stations) == (36, "M87", 59000, ("BR", "FD", "HN"))
    assert_allclose([data.ra_deg, data.dec_deg, data.frequency_hz, *data._index.times], [190, 12, 8.5e9, 1, 2])
    assert_allclose(data.sigma, 0.1)
    assert len(nd.load(folder, merge_channels=True, where="spw=1")) == 6
    assert before == {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def test_fields(made, tmp_path):
    path = made.write(tmp_path / "obs.ms", fields=(0, 1))
    with pytest.raises(nd.InputError, match="M87, CAL with target="):
        nd.load(path)
    assert nd.load(path, target="cal").dec_deg == pytest.approx(-5) == nd.load(path, target=1).dec_deg


def test_flags_weights_and_the_corrected_column(made, tmp_path):
    path = made.write(
        tmp_path / "obs.ms",
        CORRECTED_DATA=lambda row: 3 * row["DATA"],
        WEIGHT_SPECTRUM=lambda row: np.outer([1, 2, 8, 50], np.ones(4)).astype("f4"),
        FLAG=lambda row: np.outer([1, 0, 0, 0], np.ones(4)) > 0,
        FLAG_ROW=lambda row: row["ANTENNA1"] == 1,
    )
    data, raw = nd.load(path), nd.load(path, value="DATA")
    assert_is_the_point(made, data, flux=3)
    assert_is_the_point(made, raw)
    assert_allclose([data.sigma, raw.sigma], [[0.5, 0.25, 0.1] * 4, [2**0.5] * 12])


@pytest.mark.parametrize("form", ["zip", "tar", "gztar"])
def test_packed(made, folder, tmp_path, form, monkeypatch):
    packed = shutil.make_archive(tmp_path / "packed", form, folder.parent, folder.name)
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    assert_is_the_point(made, nd.load(packed))
    assert not list((tmp_path / "scratch").iterdir())
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10_000)
    with pytest.raises(nd.InputError, match="unpacks to more"):
        nd.load(packed)


@pytest.mark.parametrize("way", ["parent", "absolute", "link"])
def test_unpacking_writes_nothing_outside_its_folder(tmp_path, monkeypatch, way):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    link = tarfile.TarInfo("obs.ms/out")
    link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path)
    name = {"parent": "obs.ms/../../stray", "absolute": str(tmp_path / "stray"), "link": "obs.ms/out/stray"}[way]
    with tarfile.open(tmp_path / "obs.tar", "w") as archive:
        for entry in (tarfile.TarInfo("obs.ms/table.dat"), link, tarfile.TarInfo(name)):
            archive.addfile(entry, io.BytesIO())
    with pytest.raises(nd.InputError):
        nd.load(tmp_path / "obs.tar")
    assert [path.name for path in tmp_path.iterdir()] == ["obs.tar"]


def test_refusals(folder, tmp_path, monkeypatch):
    damaged = shutil.copytree(folder, tmp_path / "damaged.ms")
    (damaged / "table.dat").write_bytes((folder / "table.dat").read_bytes()[:500])
    with pytest.raises(nd.InputError, match="truncated or damaged"):
        nd.load(damaged)
    with pytest.raises(nd.InputError, match="no whole Measurement Set"):
        nd.load(folder / "ANTENNA")
    monkeypatch.setattr(limits, "MAX_ROWS", 20)
    with pytest.raises(nd.InputError, match="36 visibilities, over the limit"):
        nd.load(folder)
    monkeypatch.setitem(sys.modules, "casacore.tables", None)
    with pytest.raises(nd.InputError, match=r"Measurement Set, which needs `pip install 'ndmd_fast\[ms\]'`"):
        nd.load(folder)


@pytest.mark.parametrize(("pattern", "rows", "stations"), [("day2*", 87040, 18), ("X5707*", 440, 2)])
def test_real_sets(made, real_data, pattern, rows, stations):
    data = nd.load(next((real_data / "measurement_sets").glob(pattern)))
    assert (len(data), len(data._index.stations)) == (rows, stations)
