"""Whatever is done to a file, the outcome is data or InputError. NDMD_FUZZ_ROUNDS asks for a longer run."""

import contextlib
import gzip
import os
import random

import fuzz_seeds
import numpy as np
import pytest
from damage import cut, flip_bytes, replace_cells, retype, rewrite_cards, spoil_numbers
from fuzz_seeds import TABLES

import ndmd_fast as nd

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

ROUNDS = int(os.environ.get("NDMD_FUZZ_ROUNDS", 100))


def fuzz(folder, original, mutations, rounds=ROUNDS):
    outcomes = []
    for seed in range(rounds):
        rng, content, path = random.Random(seed), bytearray(original), folder / f"seed-{seed}"
        rng.choice(mutations)(rng, content)
        path.write_bytes(content)
        outcomes.append("refused")
        with contextlib.suppress(nd.InputError):
            data = nd.load(path)
            values = data.value if isinstance(data, nd.Samples) else data.vis
            assert np.isfinite(values).reshape(len(data), -1).any(1).all()
            outcomes[-1] = "read"
        path.unlink()  # so only a file that fails is left to look at
    return set(outcomes)


@pytest.fixture
def uvfits(tmp_path):
    return fuzz_seeds.uvfits(tmp_path)[0]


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
    for seed in fuzz_seeds.classic_netcdf(tmp_path):
        assert fuzz(tmp_path, seed, [lambda rng, content: None], 1) == {"read"}
        assert "refused" in fuzz(tmp_path, seed, [flip_bytes, cut], ROUNDS // 2)
