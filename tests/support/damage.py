"""Ways to damage a file in place, each given a `random.Random` and a bytearray."""

import numpy as np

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
CARD_VALUES += ["'0E'", "'3A'", "'1L'", "'1C'", "'0001-01-01'", "'AIPS AN'", "'sum'"]
WORDS = [
    *',;\t |"#\n\r.-:/\0°é٣²', "", "nan", "1e999", "-0", "9" * 30, "lat", "time", "date", "year", "u", "sigma",
    "station", "0000-00-00", "9999-12-31", "31/02/24", "24:00", "+99:99", "Jan", "20240101", "(1)", "1,234", "12°S",
    "1e18", "doy",
]  # fmt: skip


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
