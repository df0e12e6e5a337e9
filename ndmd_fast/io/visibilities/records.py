"""From a correlator's records to rows of `Visibilities`: what UVFITS, Measurement Sets and UVH5 have in common."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ndmd_fast.data import Visibilities, site_of
from ndmd_fast.data.checks import listed, warn
from ndmd_fast.errors import InputError, NothingToReadError
from ndmd_fast.io import limits
from ndmd_fast.io.options import LoadOptions
from ndmd_fast.io.visibilities import coherence
from ndmd_fast.io.visibilities.choices import Field
from ndmd_fast.io.visibilities.feed_rotation import DEROTATED, feed_angles_rad, holds_rotation, without_rotation
from ndmd_fast.io.visibilities.feeds import Feeds
from ndmd_fast.io.visibilities.frames import in_j2000
from ndmd_fast.io.visibilities.hands import (
    Weighted,
    circular_cross_hands,
    cross_hand_fields,
    is_blank,
    parallel_names,
    total_intensity,
    without_dropouts,
)
from ndmd_fast.io.visibilities.joining import FAR_APART
from ndmd_fast.io.visibilities.stamps import check_resolution, shared_stamps
from ndmd_fast.io.visibilities.stations import Telescope, antennas_of, stations_by_number

LIGHT_M_PER_S = 299_792_458.0
JD_OF_MJD_ZERO = 2_400_000.5
RECORD_OPTIONS = ("target", "merge_channels", "value", "where")
_CELLS_AT_ONCE = 2**18
_CHANCE_ZEROS = 0.01  # a correlator that counts in whole numbers gives a few
_UNEQUAL_SHARE, _FEWEST_UNEQUAL = 0.25, 20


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
    bandwidth_hz: float = 0.0  # of a typical row, once channels are merged if they are to be
    hands_add_up: bool = False  # I = XX + YY, and not their mean

    @classmethod
    def of(
        cls, wanted: np.ndarray, days: np.ndarray, ends: np.ndarray, uv_seconds: Any, seconds: Any, **about: Any
    ) -> tuple["Records", np.ndarray]:
        """The wanted records that are neither damaged nor autocorrelations, and their positions in the file.

        `ends` (2, N) are antennas' numbers. `about` holds the last three fields, and for `stations_by_number` the
        `names` and any `subarrays`.
        """
        sound = np.isfinite(uv_seconds[0] + uv_seconds[1]) & (abs(days) < 1e6) & (ends >= 0).all(axis=0)
        if damaged := int((wanted & ~sound).sum()):
            warn(f"dropped {damaged:,} of {len(wanted):,} records with no valid time, baseline or u, v")
        if not len(rows := np.flatnonzero(wanted & sound & (ends[0] != ends[1]))):
            raise NothingToReadError(
                "it holds only autocorrelations or damaged records; imaging needs baselines between antennas"
            )
        subarrays, seconds = (np.broadcast_to(each, days.shape)[rows] for each in (about.pop("subarrays", 1), seconds))
        stations, (first, second) = stations_by_number(about.pop("names"), ends[:, rows], subarrays)
        return cls(
            days[rows], first, second, uv_seconds[0][rows], uv_seconds[1][rows], seconds, stations, **about
        ), rows

    def feed_angles_rad(self, target: Field, some: np.ndarray) -> np.ndarray:
        """(2, N) at the two ends of these records."""
        ends = np.array([site_of(name) for name in self.stations])[[self.first[some], self.second[some]]]
        antennas = antennas_of(self.telescopes, self.stations)
        return feed_angles_rad(antennas, ends, target.ra_deg, target.dec_deg, self.days[some])


class Block(NamedTuple):
    """The correlations of some records."""

    records: np.ndarray  # (N,)
    hz: np.ndarray  # (N, windows, channels)
    products: dict[str, Weighted]  # likewise


def check_size(count: int) -> None:
    limits.check_rows(
        count, "visibilities", "average channels with merge_channels=True, choose windows with where=, or export less"
    )


def in_steps(rows: np.ndarray, channels: int) -> Iterator[np.ndarray]:
    limits.check_rows(channels, "channels in one record", "export fewer channels")
    step = max(1, _CELLS_AT_ONCE // max(channels, 1))
    return (rows[start : start + step] for start in range(0, len(rows), step))


def assemble(
    records: Records,
    blocks: Callable[[], Iterable[Block]],
    target: Field,
    options: LoadOptions,
    notes: Iterable[str],
    **marks: Any,
) -> Visibilities:
    """One row for each unflagged record and channel. `options.value` may name the one hand to take for Stokes I."""
    reducer = _Reducer(records, options)
    pieces = [reducer.rows_of(block) for block in blocks()]
    if reducer.follows_feeds(target):  # none of these formats can say whether that was corrected
        pieces.clear()
        reducer = _Reducer(records, options)
        notes = [*notes, f"{DEROTATED}, which the phase between RR and LL still followed"]
        for block in blocks():
            products = block.products | without_rotation(block.products, records.feed_angles_rad(target, block.records))
            pieces.append(reducer.rows_of(block._replace(products=products)))
    width = max(map(len, pieces))  # some spectral windows may lack the cross hands
    pieces = [piece + [np.zeros(len(piece[0]))] * (width - len(piece)) for piece in pieces]
    columns = [np.concatenate(column) for column in zip(*pieces, strict=True)]
    if reducer.blank_rows and columns[3].any():  # whole blocks of zeros are dropouts too, unless there is nothing else
        columns = [column[columns[3] != 0] for column in columns]
        reducer.dropouts += reducer.blank_rows
    kept, at_hz, channel_hz, vis, weight, *cross = columns
    used = "+".join(reducer.used)
    if not len(kept):
        raise NothingToReadError(
            f"every {used} cross-correlation is flagged (weight zero or less, or not a number); the file has "
            f"{listed(reducer.present)}. Check the flagging before export"
        )
    reducer.give_warnings()

    steps = [f"read {used} as Stokes I; left out {reducer.cells - len(kept):,} flagged visibilities", *notes]
    # Times are settled for the records, of which there may be far fewer than rows.
    seen = np.flatnonzero(np.bincount(kept, minlength=len(records.days)))
    mjd, stamps = int(np.floor(records.days[seen].min())), np.zeros(len(records.days))
    hours, baseline = (records.days[seen] - mjd) * 24, records.first[seen] * 2**32 + records.second[seen]
    check_resolution(records.days[seen], baseline, records.u_seconds[seen], records.v_seconds[seen])
    stamps[seen] = shared_stamps(hours, baseline, np.median(records.integration_seconds[seen]))
    if shift := np.abs(stamps[seen] - hours).max():
        steps.append(f"moved times by up to {shift * 3600:.2g} s to give each integration one stamp")
    ra_deg, dec_deg, turn_rad = in_j2000(*target[1:], mjd)
    baselines = (records.v_seconds + 1j * records.u_seconds) * np.exp(1j * turn_rad)
    names = np.array(records.stations)
    return Visibilities(
        time=stamps[kept],
        u=baselines.imag[kept] * at_hz,
        v=baselines.real[kept] * at_hz,
        vis=vis,
        sigma=weight**-0.5,
        station1=names[records.first[kept]],
        station2=names[records.second[kept]],
        channel_hz=channel_hz,
        source=target.name,
        ra_deg=ra_deg % 360,
        dec_deg=dec_deg,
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

    def __init__(self, records: Records, options: LoadOptions) -> None:
        self._records, self._merge = records, options.merge_channels
        self._hand = None if options.value is None else str(options.value).strip().upper()
        self.used: dict[str, None] = {}
        self.present: dict[str, None] = {}
        self.edges_hz: set[tuple[float, float]] = set()  # of each window that gave rows
        self.cells = self.dropouts = self.blank_rows = self._correlations = 0
        self._hand_checks: list[HandCheck] = []
        self._hand_phases: list[tuple[np.ndarray, ...]] = []  # RR conj(LL), its record, and its window's frequency
        self._channel_losses = [np.empty(0)]
        self._feeds = Feeds(records.stations, records.telescopes)

    def rows_of(self, block: Block) -> list[np.ndarray]:
        """For each visibility: its record, the frequency of its u, v, its channel's, each hand's value and weight."""
        if not (np.isfinite(block.hz) & (block.hz > 0)).all():
            raise InputError("its header or tables give frequencies that are not positive; export it again")
        self.present |= dict.fromkeys(block.products)
        products: Mapping[str, Weighted]
        products, blank = block.products, is_blank(block.products)
        if not blank:
            products, dropouts = without_dropouts(products)
            self.dropouts += dropouts
        if self._records.hands_add_up and "I" not in products:
            products = {name: Weighted(2 * hand.value, hand.weight / 4) for name, hand in products.items()}
        first, second = self._records.first[block.records], self._records.second[block.records]
        products, crossed = self._feeds.ideal(products, first, second)
        names = parallel_names(list(products))
        if names == ["RR", "LL"]:
            some = np.unique(coherence.sample_of(len(block.hz), block.hz[0].size))
            rr, ll = (products[name].take(some).averaged().value for name in names)
            row, column = np.nonzero(both := rr * ll.conj())
            self._hand_phases.append((both[row, column], block.records[some[row]], block.hz[some[row], column, 0]))
        if self._hand is not None:
            if self._hand not in names:
                raise InputError(f"value={self._hand!r} is no parallel hand of the file; choose among {listed(names)}")
            names = [self._hand]
        self.used |= dict.fromkeys(names)
        parallel = {name: products[name] for name in names}
        baseline = first * 2**32 + second
        self._hand_checks.append(check_hands(parallel, baseline))
        hands = [total_intensity(parallel), *circular_cross_hands(crossed)]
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
        self._correlations += block.hz.size
        kept = hands[0].weight > 0
        self.blank_rows += int(kept.sum()) if blank else 0
        record = np.repeat(block.records, kept.reshape(len(kept), -1).sum(axis=1))
        return [record, at_hz[kept], channel_hz[kept], *(part[kept] for hand in hands for part in hand)]

    def follows_feeds(self, target: Field) -> bool:
        if not any(len(each[0]) for each in self._hand_phases):
            return False
        records, (hands, some, hz) = self._records, map(np.concatenate, zip(*self._hand_phases, strict=True))
        group = np.unique(records.first[some] * 2**20 + records.second[some] + 1j * hz, return_inverse=True)[1]
        return holds_rotation(hands, records.feed_angles_rad(target, some), group)

    def give_warnings(self) -> None:
        warn_of_dropouts(self.dropouts, self._correlations)
        self._feeds.give_warnings()
        warn_of_hands(self._hand_checks, list(self.used), f"read one with value={next(iter(self.used))!r}")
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


def warn_of_dropouts(count: int, among: int) -> None:
    if count > _CHANCE_ZEROS * among:
        warn(f"left out {count:,} unflagged correlations that are exactly zero, and so no measurements")


class HandCheck(NamedTuple):
    losses: np.ndarray = np.empty(0)  # what the hands' mean loses to their phases
    imbalances: np.ndarray = np.empty(0)


def check_hands(parallel: Mapping[str, Weighted], baseline: np.ndarray) -> HandCheck:
    """Compare a sample of two parallel hands. They are (records,) or (records, windows, channels)."""
    if len(parallel) < 2:
        return HandCheck()
    shape = next(iter(parallel.values())).value.shape
    sample = coherence.sample_of(shape[0], 2 * int(np.prod(shape[1:])))
    hands = [hand.take(sample).averaged() if len(shape) > 1 else hand.take(sample) for hand in parallel.values()]
    pairs = Weighted(*(np.stack(parts, axis=-1).reshape(-1, 2) for parts in zip(*hands, strict=True)))
    baseline = np.repeat(baseline[sample], len(pairs.value) // len(sample))
    # XX and YY differ by 2Q, which may be large; RR and LL by 2V, which never is.
    imbalances = coherence.imbalances(pairs, baseline) if "RR" in parallel else np.empty(0)
    return HandCheck(coherence.losses(pairs, baseline), imbalances)


def warn_of_hands(checks: list[HandCheck], names: list[str], remedy: str) -> None:
    losses, imbalances = map(np.concatenate, zip(*checks, strict=True))
    if lost := coherence.describe(losses):
        warn(
            f"the hands {' and '.join(names)} are out of phase, so their mean loses {lost}; calibrate the phase "
            f"between each station's feeds and their rotation, or {remedy}"
        )
    if imbalances.sum() >= max(_FEWEST_UNEQUAL, _UNEQUAL_SHARE * len(imbalances)):
        warn(
            f"the hands RR and LL differ in amplitude by over a factor of 2 in {imbalances.mean():.0%} of the strong "
            "visibilities, so their mean is not Stokes I and no image will fit it; calibrate the gain between each "
            "station's feeds. Some simulations by ngehtsim have their feed rotation in the amplitudes: make them again"
        )
