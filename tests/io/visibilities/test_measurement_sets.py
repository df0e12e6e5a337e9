import io
import shutil
import sys
import tarfile
import tempfile
import warnings
import zipfile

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
    assert (len(data), data.source, data.mjd, data.index.stations) == (36, "M87", 59000, ("BR", "FD", "HN"))
    assert_allclose([data.ra_deg, data.dec_deg, data.frequency_hz, *data.index.times], [190, 12, 8.5e9, 1, 2])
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


@pytest.mark.parametrize("form", ["tar", "zip"])
def test_packed_with_links(made, tmp_path, form):
    root = made.write(tmp_path / "obs.ms")
    (root / "SUBMSS").mkdir()
    for name in ("FIELD", "ANTENNA"):
        (root / name).rename(root / "SUBMSS" / name)
        (root / name).symlink_to(f"SUBMSS/{name}")
    (root / "ZFEED").symlink_to("../obs.ms/FEED")
    (root / "A.dat").hardlink_to(root / "SUBMSS/FIELD/table.dat")  # tar keeps the second name as a link to the first
    if form == "tar":
        shutil.make_archive(tmp_path / "packed", form, tmp_path, root.name)
    else:
        with zipfile.ZipFile(tmp_path / "packed.zip", "w") as archive:
            for path in (each for each in root.rglob("*") if each.is_symlink() or each.is_file()):
                entry = zipfile.ZipInfo(str(path.relative_to(tmp_path)))
                entry.external_attr = path.lstat().st_mode << 16
                archive.writestr(entry, str(path.readlink()) if path.is_symlink() else path.read_bytes())
    assert_is_the_point(made, nd.load(tmp_path / f"packed.{form}"))


@pytest.mark.parametrize("is_absolute", [False, True])
def test_a_packed_link_that_leads_out_is_not_followed(made, tmp_path, is_absolute, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    root = made.write(tmp_path / "obs.ms")
    (root / "FIELD").rename(tmp_path / "FIELD")
    (root / "FIELD").symlink_to(tmp_path / "FIELD" if is_absolute else "../../FIELD")
    packed = shutil.make_archive(tmp_path / "packed", "tar", tmp_path, root.name)
    with pytest.warns(UserWarning, match="link obs.ms/FIELD"), pytest.raises(nd.InputError, match="no FIELD table"):
        nd.load(packed)


@pytest.mark.parametrize("blank", [0, np.nan])
def test_a_blank_weight_spectrum_is_passed_over_in_its_own_window(made, tmp_path, blank):
    def spectrum(row):
        return np.full(row["DATA"].shape, blank if row["DATA_DESC_ID"] else 2, "f4")

    data = nd.load(made.write(tmp_path / "obs.ms", windows=(0, 1), WEIGHT_SPECTRUM=spectrum))
    assert len(data) == 36
    assert_allclose(data.sigma, np.where(data.channel_hz > 8.5e9, 0.1, 0.5))


def test_a_corrected_column_of_zeros(made, tmp_path):
    path = made.write(tmp_path / "obs.ms", CORRECTED_DATA=lambda row: 0 * row["DATA"])
    with pytest.warns(UserWarning, match="CORRECTED_DATA holds only zeros"):
        assert_is_the_point(made, nd.load(path))
    assert_allclose(nd.load(path, value="DATA").sigma, 0.1)
    with pytest.raises(nd.InputError, match="only zeros"):
        nd.load(path, value="CORRECTED_DATA")


def test_a_window_of_zeros_is_left_out(made, tmp_path):
    path = made.write(tmp_path / "obs.ms", windows=(0, 1), CORRECTED_DATA=lambda row: row["DATA_DESC_ID"] * row["DATA"])
    with pytest.warns(UserWarning, match="exactly zero"):
        assert_is_the_point(made, nd.load(path))


def test_the_signs_that_pyuvdata_may_keep(made, tmp_path):
    path = made.write(tmp_path / "obs.ms", DATA=lambda row: row["DATA"].conj(), UVW=lambda row: -row["UVW"])
    with made.tables.table(str(path), readonly=False, ack=False) as table:
        table.putkeyword("pyuvdata_flip_conj", False)
    assert_is_the_point(made, nd.load(path))


@pytest.mark.parametrize(
    ("names", "stations", "expected"),
    [("1 2 3", "BR FD HN", "BR FD HN"), ("1 2 3", "N01 W09 E02", "1 2 3"), ("A B C", "P1 P2 P3", "A B C")],
)
def test_names_of_stations(made, tmp_path, names, stations, expected):
    path = made.write(tmp_path / "obs.ms")
    made.change(path / "ANTENNA", NAME=names.split(), STATION=stations.split())
    data = nd.load(path)
    assert list(data.index.stations) == [each.name for each in data.antennas] == expected.split()
    assert (data.antennas[0].position_m, data.antennas[0].mount, data.bandwidth_hz) == ((6.401e6, 0, 0), "alt-az", 1e8)


def test_a_blank_name_is_not_taken_for_another_antennas_number(made, tmp_path):
    path = made.write(tmp_path / "obs.ms")
    made.change(path / "ANTENNA", NAME=["1", "", "3"])
    assert nd.load(path).index.stations == ("#1", "1", "3")


def test_linear_feeds_at_their_own_angles(made, tmp_path):
    axes = np.radians([[90, 0], [30, 120], [-45, 45]])

    def products(row):
        a, b = np.meshgrid(axes[row["ANTENNA1"]], axes[row["ANTENNA2"]], indexing="ij")
        return np.outer(row["DATA"][:, 0], np.cos(a - b) + (made.POLARISED * np.exp(-1j * (a + b))).real).astype("c8")

    path = made.write(tmp_path / "obs.ms", DATA=products)
    made.change(path / "POLARIZATION", CORR_TYPE=np.array([[9, 10, 11, 12]], "i4"))
    made.change(path / "FEED", POLARIZATION_TYPE=np.array([["X", "Y"]] * 3), RECEPTOR_ANGLE=axes)
    made.change(path / "ANTENNA", MOUNT=["EQUATORIAL"] * 3)
    assert_is_the_point(made, data := nd.load(path))
    assert_allclose([each.feed_deg for each in data.antennas], [90, 30, -45])


@pytest.mark.parametrize("by_row", [False, True])
def test_a_galactic_field(made, tmp_path, by_row):
    path = made.write(tmp_path / "obs.ms")
    before = nd.load(path)
    with made.tables.table(str(path / "FIELD"), readonly=False, ack=False) as table:
        table.putcell("PHASE_DIR", 0, np.radians([[359.944, -0.046]]))
        table.putcell("SOURCE_ID", 0, 8)
        codes = {"VarRefCol": "SOURCE_ID", "TabRefTypes": ["J2000", "GALACTIC"], "TabRefCodes": [0, 8]}
        table.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction"} | (codes if by_row else {"Ref": "GALACTIC"}))
    data = nd.load(path)
    assert_allclose([data.ra_deg, data.dec_deg], [266.4168, -29.0078], atol=1e-3)
    # At Sgr A* the Galaxy's north lies 58.6° west of north.
    assert_allclose(np.angle((data.v + 1j * data.u) / (before.v + 1j * before.u), deg=True), -58.6, atol=0.05)


@pytest.mark.parametrize("way", ["parent", "absolute", "link"])
def test_unpacking_writes_nothing_outside_its_folder(tmp_path, monkeypatch, way):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    link = tarfile.TarInfo("obs.ms/out")
    link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path)
    name = {"parent": "obs.ms/../../stray", "absolute": str(tmp_path / "stray"), "link": "obs.ms/out/stray"}[way]
    with tarfile.open(tmp_path / "obs.tar", "w") as archive:
        for entry in (tarfile.TarInfo("obs.ms/table.dat"), link, tarfile.TarInfo(name)):
            archive.addfile(entry, io.BytesIO())
    with warnings.catch_warnings(action="ignore"), pytest.raises(nd.InputError):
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
    assert (len(data), len(data.index.stations)) == (rows, stations)
