"""Coverage-guided fuzzing of the parsers, with atheris: `python fuzz/run.py TARGET --seconds 300`.

Every input must end in data or an InputError. One that ends in another exception, hangs or takes too much memory is
saved in the current folder, beside a folder of scratch files; give its name after the target to run it again.
"""

import argparse
import contextlib
import importlib
import json
import pkgutil
import random
import resource
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import atheris

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
with atheris.instrument_imports(include=["ndmd_fast"]):
    import ndmd_fast.io
    import ndmd_fast.result.netcdf

    for module in pkgutil.walk_packages(ndmd_fast.io.__path__, "ndmd_fast.io."):
        importlib.import_module(module.name)

import damage
import fuzz_seeds

import ndmd_fast as nd

HANG_SECONDS = 20
ODD_VALUES = [None, True, -1, 0, 1, 3, 1000, 10**6, 10**12, 10**400, 1e-300, float("nan"), "", "sky", [], [10**9], {}]
Target = tuple[list[bytes], Callable[[bytes], object]]


def files(folder: Path, seeds: list[bytes], around: bytes = b"%b", **options: Any) -> Target:
    """Inputs as whole files, or with each line set into a row of a table."""

    def run(content: bytes) -> None:
        if around != b"%b":
            header, row = around.split(b"\n")
            content = b"\n".join([header, *(row.replace(b"%b", line) for line in content.split(b"\n"))])
        (folder / "input").write_bytes(content)
        nd.load(folder / "input", **options)

    return seeds, run


def results(folder: Path) -> Target:
    """HDF5 is not ours to fuzz, so each three bytes change one entry of the description that we store in it."""
    import h5py
    import small_fits

    small_fits.quiet_fit(small_fits.observation(), modes=1).save(folder / "sound.nc")
    with h5py.File(folder / "sound.nc") as file:
        sound = file.attrs["fit"]

    def run(content: bytes) -> None:
        description = json.loads(sound) | {"provenance": {}}
        entries = list(_entries(description))
        for at in range(0, min(len(content), 9) - 2, 3):
            parent, key = entries[int.from_bytes(content[at : at + 2]) % len(entries)]
            parent[key] = ODD_VALUES[content[at + 2] % len(ODD_VALUES)]
        (folder / "input").write_bytes((folder / "sound.nc").read_bytes()[:-48])  # without the checksum
        with h5py.File(folder / "input", "a") as file:
            file.attrs["fit"] = json.dumps(description)
        nd.open_result(folder / "input")

    return [bytes([0, entry, 8]) for entry in range(40)], run


def _entries(node: Any) -> Iterator[tuple[Any, Any]]:
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from _entries(node[key])


def _encoded(texts: Any) -> list[bytes]:
    return [text.encode() for text in texts]


TARGETS: dict[str, Callable[[Path], Target]] = {
    "uvfits": lambda folder: files(folder, fuzz_seeds.uvfits(folder)),
    "tables": lambda folder: files(folder, _encoded(fuzz_seeds.TABLES.values())),
    "dates": lambda folder: files(folder, _encoded(fuzz_seeds.DATES), b"x|y|value|date\n1|2|3|%b", delimiter="|"),
    "numerals": lambda folder: files(
        folder, _encoded(fuzz_seeds.NUMERALS), b"lon|lat|t|value\n1|%b|2|%b", delimiter="|"
    ),
    "netcdf": lambda folder: files(folder, fuzz_seeds.classic_netcdf(folder)),
    "results": results,
}


def mutated(content: bytes, most: int, seed: int) -> bytes:
    """Half of the time libFuzzer's own changes, and otherwise whole cards, cells or words, which it rarely hits on."""
    rng, changed = random.Random(seed), bytearray(content)
    if rng.random() < 0.5 or content.startswith((b"CDF", b"\0")):
        return atheris.Mutate(content, most)
    fits = content.startswith(b"SIMPLE")
    with contextlib.suppress(ValueError):  # nothing of that kind is left to change
        rng.choice([damage.rewrite_cards, damage.spoil_numbers] if fits else [damage.retype, damage.replace_cells])(
            rng, changed
        )
    return bytes(changed[:most])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("inputs", nargs="*", help="saved inputs to run again, in place of fuzzing")
    parser.add_argument("--seconds", type=int, default=300)
    parser.add_argument("--megabytes", type=int, default=1500, help="the cap on memory")
    args = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="fuzz-", dir="."))
    seeds, run = TARGETS[args.target](folder)
    (corpus := folder / "corpus").mkdir()
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    warnings.simplefilter("ignore")
    # This catches one huge request at once; libFuzzer's own limit catches many small ones.
    resource.setrlimit(resource.RLIMIT_DATA, (2 * args.megabytes * 2**20,) * 2)

    def one_input(content: bytes) -> None:
        try:
            run(content)
        except nd.InputError as error:
            if isinstance(error.__cause__, MemoryError) or "allocate" in str(error.__cause__):
                raise

    limits = [f"-max_total_time={args.seconds}", f"-rss_limit_mb={args.megabytes}", f"-timeout={HANG_SECONDS}"]
    atheris.Setup([sys.argv[0], *limits, *(args.inputs or [str(corpus)])], one_input, custom_mutator=mutated)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
