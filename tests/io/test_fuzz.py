"""Whatever is done to a file, the outcome is data or InputError. NDMD_FUZZ_ROUNDS asks for a longer run."""

import contextlib
import gzip
import os
import random

import numpy as np
import pytest
import uvfits_files as made
import xarray as xr

import ndmd_fast as nd

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

ROUNDS = int(os.environ.get("NDMD_FUZZ_ROUNDS", 100))
CARD_VALUES = [
    "0",
    "1",
    "-1",
    "2",
    "7",
    "999",
    "1E300",
    "1E-300",
    "99999999999999999999",
    "T",
    "''",
    "'FREQ'",
    "'4D'",
    "",
]
WORDS = [
    *',;\t |"#\n\r.-:/\0°é٣²', "", "nan", "1e999", "-0", "9" * 30, "lat", "time", "date", "year", "u", "sigma",
    "station", "0000-00-00", "9999-12-31", "31/02/24", "24:00", "+99:99", "Jan", "20240101", "(1)", "1,234", "12°S",
    "1e18", "doy",
]  # fmt: skip
TABLES = {
    "dates": "Title\nid,lat,lon,time,temp (K),err\nA,50.1,6.9,2024-01-02T06:00Z,280,0.5\nB,59,-10,2024-01-13,281.5,1\n",
    "german": "x;y;Datum;Zeit;Wert\n1,5;2;13.01.2024;06:00;1.013,2\n2,5;3;14 Jan 2024;6:30 pm;-999\n",
    "parts": "lon lat year month day hour value\n1 2 2024 1 31 6 0.5\n3 4 2024 2 1 1230 1.5\n",
    "epoch": "x\ty\ttimestamp\tu\tv\n1\t2\t1704175200\t3\t4\n2\t3\t1704175300\t3\t4\n",
    "eht": "#SRC:M87,DATE(MJD):57850,FREQ:227GHz\n#time(UTC),T1,T2,U(lambda),V(lambda),Iamp(Jy),Iphase(d),Isigma(Jy)\n"
    "1.5,AA,JC,62080.0,-33618.0,0.04,-12.7,0.006\n1.5,AA,SM,62081.0,-33619.0,0.03,0.3,0.004\n",
}


def flip_bytes(rng, content):
    for _ in range(rng.randint(1, 6)):
        at = rng.randrange(len(content))
        content[at : at + 2] = rng.choice([rng.randbytes(2), b"\xff\xff", b"\x7f\x80", b"\0\0"])


def cut(rng, content):
    del content[rng.randrange(len(content)) :]


def rewrite_cards(rng, content):
    cards = [at for at in range(0, len(content), 80) if content[at + 8 : at + 9] == b"="]
    for at in rng.sample(cards, rng.randint(1, 2)):
        content[at + 10 : at + 80] = rng.choice(CARD_VALUES).rjust(20).ljust(70).encode()


def spoil_numbers(rng, content):
    filled = [at for at in range(5760, len(content), 4) if any(content[at : at + 4].strip(b" "))]
    for at in rng.sample(filled[:200], 4):
        content[at : at + 4] = np.array(rng.choice([np.nan, np.inf, -3e38, 3e38, 1e-44, 0, -1]), ">f4").tobytes()


def retype(rng, content):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(content))
        content[at : at + rng.choice([0, 1, 3, 10])] = rng.choice(WORDS).encode()


def replace_cells(rng, content):
    for _ in range(rng.randint(1, 3)):
        edges = [-1, *(at for at, byte in enumerate(content) if byte in b",;\t \n")]
        cell = rng.randrange(len(edges) - 1)
        content[edges[cell] + 1 : edges[cell + 1]] = rng.choice(WORDS).encode()


def fuzz(folder, original, mutations, rounds=ROUNDS):
    outcomes = []
    for seed in range(rounds):
        rng, content, path = random.Random(seed), bytearray(original), folder / f"seed-{seed}"
        rng.choice(mutations)(rng, content)
        path.write_bytes(content)
        outcomes.append("refused")
        with contextlib.suppress(nd.InputError):
            data = nd.load(path)
            assert np.isfinite(data.value if isinstance(data, nd.Samples) else data.vis).all()
            outcomes[-1] = "read"
        path.unlink()  # so only a file that fails is left to look at
    return set(outcomes)


@pytest.fixture
def uvfits(tmp_path):
    bands = made.table("AIPS FQ", FRQSEL=[1], IF_FREQ=[[0, 5e8]], CH_WIDTH=[[1e6, 1e6]], SIDEBAND=[[1, 1]])
    sources = made.table("AIPS SU", **{"ID._NO.": [1]}, SOURCE=["M87"], RAEPO=[187.7], DECEPO=[12.4])
    pairs = made.parameters(SOURCE=np.ones(6), INTTIM=np.ones(6))
    return made.write(tmp_path / "obs", made.cells(2, 2), pairs, [made.antennas(), bands, sources]).read_bytes()


def test_uvfits(tmp_path, uvfits):
    mutations = [flip_bytes, cut, rewrite_cards, rewrite_cards, spoil_numbers]
    assert fuzz(tmp_path, uvfits, mutations) == {"read", "refused"}


def test_gzip(tmp_path, uvfits):
    assert "refused" in fuzz(tmp_path, gzip.compress(uvfits, mtime=0), [flip_bytes, cut])


@pytest.mark.parametrize("name", TABLES)
def test_tables(tmp_path, name):
    mutations = [flip_bytes, cut, retype, retype, replace_cells, replace_cells]
    assert fuzz(tmp_path, TABLES[name].encode(), mutations) == {"read", "refused"}


def test_classic_netcdf(tmp_path):
    coords = {"time": np.arange(2).astype("M8[D]").astype("M8[ns]"), "lat": [1.0, 2.0], "lon": [3.0, 4.0]}
    xr.DataArray(np.ones((2, 2, 2)), coords, name="t2m").to_netcdf(tmp_path / "grid", engine="scipy")
    assert fuzz(tmp_path, (tmp_path / "grid").read_bytes(), [flip_bytes, cut]) == {"read", "refused"}
