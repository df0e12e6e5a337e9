"""Angles as people type them: 81.4°W, 39°21'00"N, 48d06m, 47:30:36 N, N47 30.6, 47N30."""

import re

import numpy as np

_MARKS = str.maketrans("−–\u00a0\u202f\u2009º˚’′‘´`″”“", "--   °°'''''\"\"\"")
_NUMBER = r"(\d{1,3}(?:[.,]\d*)?)"
_SEXAGESIMAL = re.compile(
    rf"{_NUMBER}(?:(?: ?(?:°|[do*:^-]) ?| )"
    rf"(?:{_NUMBER}(?:(?: ?(?:'|[m:-]) ?| )(?:{_NUMBER} ?(?:\"|'')?)?)?)?)?"
)
_COMPASS = {"north": "N", "south": "S", "east": "E", "west": "W"}


def degrees_of(cell: str) -> float:
    """NaN if the cell is no angle, or could be two."""
    text = " ".join(cell[:100].translate(_MARKS).split())
    text = re.sub("|".join(_COMPASS), lambda word: _COMPASS[word[0].lower()], text, flags=re.IGNORECASE | re.ASCII)
    text = re.sub(r"^(\d{1,3}) ?([NSEW]) ?(\d.*)$", r"\2\1 \3", text)
    if re.search(r"\dm ?[\d.,]+s ?[NSEWnsew]?$", text):
        text = re.sub(r"(?<=\d)s", '"', text)  # after "m", a small s is seconds and not south
    elif re.fullmatch(r"\d.*\dM ?[\d.,]+S", text):
        return np.nan
    parts = re.fullmatch(r"([nsew+-]?) ?(.*?) ?([nsew]?)", _with_marks(text.lower()))
    angle = parts and _SEXAGESIMAL.fullmatch(parts[2])
    if not parts or not angle or (parts[1] and parts[3]):
        return np.nan
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in angle.groups())
    if max(minutes, seconds) > 60 or (degrees % 1 and minutes + seconds) or (minutes % 1 and seconds):
        return np.nan
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if parts[1] + parts[3] in ("s", "w", "-") else 1)


def _with_marks(text: str) -> str:
    for word, mark in ((r"deg(rees?)?", "°"), (r"min(utes?)?", "'"), (r"sec(onds?)?", '"')):
        text = re.sub(rf"{word}\.?", mark, text)
    return text
