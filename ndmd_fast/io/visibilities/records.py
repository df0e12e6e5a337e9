"""From a correlator's records to rows of `Visibilities`: what UVFITS, Measurement Sets and UVH5 have in common."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ndmd_fast.data import Visibilities
from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError
from ndmd_fast.io import limits
from ndmd_fast.io.empty import NothingToReadError
from ndmd_fast.io.options import Options
from ndmd_fast.io.visibilities import coherence, feeds
from ndmd_fast.io.visibilities.choices import Field
from ndmd_fast.io.visibilities.hands import (
    Weighted,
    circular_cross_hands,
    cross_hand_fields,
    parallel_names,
    total_intensity,
)
from ndmd_fast.io.visibilities.joining import FAR_APART
from ndmd_fast.io.visibilities.stamps import shared_stamps
from ndmd_fast.io.visibilities.stations import Telescope, antennas_of

LIGHT_M_PER_S = 299_792_458.0
JD_OF_MJD_ZERO = 2_400_000.5
RECORD_OPTIONS = ("target", "merge_channels", "value", "where")
_CELLS_AT_ONCE = 2**18
_X_EAST = str.maketrans("XY", "YX")


@dataclass(frozen=True)
class Records:
    """Where and when each record was taken, in the signs of UVFITS. A record is one baseline at one time."""

    days: np.ndarray  # modified Julian dates
    first: np.ndarray  # positions in `stations`
    second: np.ndarray
    u_seconds: np.ndarray
    v_seconds: np.ndarray
    integration_seconds: np.ndarray  # NaN if the file does not say
    stations: list[str]
    telescopes: dict[str, Telescope]
    bandwidth_hz: float  # of a typical row, once channels are merged if they are to be
    hands_add_up: bool = False  # I = XX + YY, and not their mean


class Block(NamedTuple):
    """The correlations of some records."""

    records: np.ndarray  # (N,)
    hz: np.ndarray  # (N, windows, channels)
    products: dict[str, Weighted]  # likewise


def usable_records(wanted: np.ndarray, sound: np.ndarray, crossed: np.ndarray) -> np.ndarray:
    """The positions of the wanted records that are neither damaged nor autocorrelations."""
    if damaged := int((wanted & ~sound).sum()):
        warn(f"dropped {damaged:,} of {len(wanted):,} records with no valid time, baseline or u, v")
    if not len(rows := np.flatnonzero(wanted & sound & crossed)):
        raise NothingToReadError(
            "it holds only autocorrelations or damaged records; imaging needs baselines between antennas"
        )
    return rows


def check_size(count: int) -> None:
    limits.check_rows(
        count, "visibilities", "average channels with merge_channels=True, choose windows with where=, or export less"
    )


def in_steps(rows: np.ndarray, channels: int) -> Iterator[np.ndarray]:
    limits.check_rows(channels, "channels in one record", "export fewer channels")
    step = max(1, _CELLS_AT_ONCE // max(channels, 1))
    return (rows[start : start + step] for start in range(0, len(rows), step))


def assemble(
    records: Records, blocks: Iterable[Block], target: Field, options: Options, notes: Iterable[str], **marks: Any
) -> Visibilities:
    """One row for each unflagged record and channel. `options.value` may name the one hand to take for Stokes I."""
    reducer = _Reducer(records, options)
    pieces = [reducer.rows_of(block) for block in blocks]
    width = max(map(len, pieces))  # some spectral windows may lack the cross hands
    pieces = [piece + [np.zeros(len(piece[0]))] * (width - len(piece)) for piece in pieces]
    kept, at_hz, channel_hz, vis, weight, *cross = (np.concatenate(column) for column in zip(*pieces, strict=True))
    used = "+".join(reducer.used)
    if not len(kept):
        raise NothingToReadError(
            f"every {used} cross-correlation is flagged (weight zero or less, or not a number); the file has "
            f"{listed(reducer.present)}. Check the flagging before export"
        )
    reducer.warn_of_doubts()

    steps = [f"read {used} as Stokes I; left out {reducer.cells - len(kept):,} flagged visibilities", *notes]
    # Times are settled for the records, of which there may be far fewer than rows.
    seen = np.flatnonzero(np.bincount(kept, minlength=len(records.days)))
    mjd, stamps = int(np.floor(records.days[seen].min())), np.zeros(len(records.days))
    hours, baseline = (records.days[seen] - mjd) * 24, records.first[seen] * 2**32 + records.second[seen]
    stamps[seen] = shared_stamps(hours, baseline, np.median(records.integration_seconds[seen]))
    if shift := np.abs(stamps[seen] - hours).max():
        steps.append(f"moved times by up to {shift * 3600:.2g} s to give each integration one stamp")
    names = np.array(records.stations)
    return Visibilities(
        time=stamps[kept],
        u=records.u_seconds[kept] * at_hz,
        v=records.v_seconds[kept] * at_hz,
        vis=vis,
        sigma=weight**-0.5,
        station1=names[records.first[kept]],
        station2=names[records.second[kept]],
        channel_hz=channel_hz,
        source=target.name,
        ra_deg=target.ra_deg % 360,
        dec_deg=target.dec_deg,
        frequency_hz=(min(reducer.edges_hz)[0] + max(high for _, high in reducer.edges_hz)) / 2,
        mjd=mjd,
        bandwidth_hz=records.bandwidth_hz if np.isfinite(records.bandwidth_hz) else 0.0,
        antennas=antennas_of(records.telescopes, records.stations),
        history=("; ".join(steps),),
        **marks,
        **cross_hand_fields([Weighted(*cross[at : at + 2]) for at in range(0, len(cross), 2)]),
    )


class _Reducer:
    """Turns blocks into rows, and notes on the way what the user should hear of."""

    def __init__(self, records: Records, options: Options) -> None:
        self._records, self._merge = records, options.merge_channels
        self._hand = None if options.value is None else str(options.value).strip().upper()
        self.used: dict[str, None] = {}
        self.present: dict[str, None] = {}
        self.edges_hz: set[tuple[float, float]] = set()  # of each window that gave rows
        self.cells = 0
        self._hand_losses, self._channel_losses = [np.empty(0)], [np.empty(0)]
        self._odd_stations: set[str] = set()
        self._mixed: bool | None = None

    def rows_of(self, block: Block) -> list[np.ndarray]:
        """For each visibility: its record, the frequency of its u, v, its channel's, each hand's value and weight."""
        if not (np.isfinite(block.hz) & (block.hz > 0)).all():
            raise InputError("its header or tables give frequencies that are not positive; export it again")
        self.present |= dict.fromkeys(block.products)
        products = self._in_usual_form(block)
        names = parallel_names(list(products))
        if self._hand is not None:
            if self._hand not in names:
                raise InputError(f"value={self._hand!r} is no parallel hand of the file; choose among {listed(names)}")
            names = [self._hand]
        self.used |= dict.fromkeys(names)
        parallel = {name: products[name] for name in names}
        baseline = self._records.first[block.records] * 2**32 + self._records.second[block.records]
        self._hand_losses.append(hand_losses(parallel, baseline))
        hands = [total_intensity(parallel), *circular_cross_hands(products)]
        at_hz = channel_hz = block.hz
        measured = hands[0].weight.any(axis=-1)
        for window in np.flatnonzero(measured.any(axis=0)):
            for record in _one_of_each(block.hz[:, window, 0]):
                self.edges_hz.add((block.hz[record, window].min(), block.hz[record, window].max()))
        if self._merge:
            spectra = Weighted(*(part.reshape(-1, part.shape[-1]) for part in hands[0]))
            sample = coherence.sample_of(*spectra.value.shape)
            self._channel_losses.append(coherence.losses(spectra.take(sample), baseline[sample // block.hz.shape[1]]))
            at_hz = (hands[0].weight * at_hz).sum(-1) / hands[0].weight.sum(-1)
            hands, channel_hz = [hand.averaged() for hand in hands], channel_hz.mean(-1)
        self.cells += at_hz.size
        kept = hands[0].weight > 0
        record = np.repeat(block.records, kept.reshape(len(kept), -1).sum(axis=1))
        return [record, at_hz[kept], channel_hz[kept], *(part[kept] for hand in hands for part in hand)]

    def _in_usual_form(self, block: Block) -> dict[str, Weighted]:
        """Products of one basis, with X pointing north, whose parallel hands average to Stokes I."""
        records, products = self._records, block.products
        if "I" in products:
            return products
        if records.hands_add_up:
            products = {name: Weighted(2 * hand.value, hand.weight / 4) for name, hand in products.items()}
        own, other = ("RL", "XY") if {"RR", "LL"} & products.keys() else ("XY", "RL")
        held = [records.telescopes.get(name, Telescope()).feeds_deg for name in records.stations]
        odd = np.array([next(iter(each), "?") in other for each in held])
        first, second = odd[records.first[block.records]], odd[records.second[block.records]]
        # Where every feed is of the other kind, the table was never filled in or the data were converted.
        if (first != second).any():
            self._odd_stations |= set(np.array(records.stations)[odd].tolist())
            if self._mixed is None and feeds.feed_letters(products):
                self._mixed = feeds.look_mixed(products, first != second)
        if self._mixed and feeds.feed_letters(products):
            return feeds.in_one_basis(products, first, second)
        east = all(np.allclose([each.get("X", 0), each.get("Y", 0)], [90, 0]) for each in held)
        if east and feeds.feed_letters(products) == own == "XY" and self._hand is None:
            return {name.translate(_X_EAST): hand for name, hand in products.items()}
        return products

    def warn_of_doubts(self) -> None:
        odd = f"the feeds of {listed(sorted(self._odd_stations))} differ from the others' (linear against circular)"
        if self._mixed:
            warn(
                f"{odd}, and were converted as if ideal and unrotated; that holds only if the gain between each "
                "station's two feeds is calibrated, so run PolConvert first or use select(drop_stations=)"
            )
        elif self._odd_stations and self._mixed is None:
            warn(
                f"{odd}, and without all four products their baselines lose 29 % or more of the amplitude; "
                "export all four, or use select(drop_stations=)"
            )
        warn_of_hands(
            np.concatenate(self._hand_losses), list(self.used), f"read one with value={next(iter(self.used))!r}"
        )
        if lost := coherence.describe(np.concatenate(self._channel_losses)):
            warn(
                f"merging channels lost {lost}, because phases change across the band, as with a residual delay; "
                "fit fringes first, or leave merge_channels out"
            )
        reached = 0.0
        for low, high in sorted(self.edges_hz):
            if reached and low > FAR_APART * reached:
                warn(
                    f"the file holds bands far apart, {reached / 1e9:.4g} and {low / 1e9:.4g} GHz, but a fit makes one "
                    "movie for all; choose IFs or spectral windows, as in where='spw=0-3'"
                )
                break
            reached = max(reached, high)


def _one_of_each(values: np.ndarray) -> np.ndarray:
    return np.zeros(1, int) if (values == values[0]).all() else np.unique(values, return_index=True)[1]


def hand_losses(parallel: dict[str, Weighted], baseline: np.ndarray) -> np.ndarray:
    """What the mean of two parallel hands loses. They are (records,) or (records, windows, channels)."""
    if len(parallel) < 2:
        return np.empty(0)
    shape = next(iter(parallel.values())).value.shape
    sample = coherence.sample_of(shape[0], 2 * int(np.prod(shape[1:])))
    hands = [hand.take(sample).averaged() if len(shape) > 1 else hand.take(sample) for hand in parallel.values()]
    pairs = Weighted(*(np.stack(parts, axis=-1).reshape(-1, 2) for parts in zip(*hands, strict=True)))
    return coherence.losses(pairs, np.repeat(baseline[sample], len(pairs.value) // len(sample)))


def warn_of_hands(losses: np.ndarray, names: list[str], remedy: str) -> None:
    if lost := coherence.describe(losses):
        warn(
            f"the hands {' and '.join(names)} are out of phase, so their mean loses {lost}; calibrate the phase "
            f"between each station's feeds and their rotation, or {remedy}"
        )
