"""Seeded, random jets on the VLBA, with the flaws of real files. The jet imager is tuned on these.

    python benchmarks/jet_suite.py stills 0 24     # seeds 0 to 23, one epoch each
    python benchmarks/jet_suite.py polarised 0 24  # the same jets with Q, U and leakage
    python benchmarks/jet_suite.py movies 0 8      # 5 to 14 epochs each, scored halfway between them
    python benchmarks/jet_suite.py growth 4 40     # time, memory and file size for these numbers of epochs

The jets are clouds of hundreds of clumps in a bent cone, so the imager's few Gaussians cannot match them exactly.
"""

import resource
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

import ndmd_fast as nd
from ndmd_fast.simulate.arrays import Station, Target
from ndmd_fast.simulate.coverage import synthesise

UAS = np.pi / 180 / 3600e6
NPIX, FIELD = 384, 96  # of the scores, the field in fringes
VLBA_KM = {
    "BR": (-2112, -3705, 4727),
    "FD": (-1324, -5332, 3232),
    "HN": (1446, -4448, 4322),
    "KP": (-1996, -5037, 3357),
    "LA": (-1450, -4975, 3709),
    "MK": (-5464, -2495, 2148),
    "NL": (-131, -4762, 4227),
    "OV": (-2409, -4479, 3839),
    "PT": (-1641, -5015, 3575),
    "SC": (2608, -5488, 1933),
}


def spread(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@dataclass
class Jet:
    """Lengths are in fringes and times in years."""

    seed: int

    def __post_init__(self) -> None:
        rng = np.random.default_rng([self.seed, 1])
        self.length, self.opening = spread(rng, 6, 40), rng.uniform(0.04, 0.2)
        self.angle, self.bend = rng.uniform(0, 2 * np.pi), rng.normal(0, 0.35)
        self.core_size, self.jet_share = spread(rng, 0.03, 0.2), spread(rng, 0.15, 3)
        self.speed, self.hollow = self.length * spread(rng, 0.03, 0.15), rng.random() < 0.3
        self.counter_share = spread(rng, 0.03, 0.6) * (rng.random() < 0.2)
        self.standing = rng.uniform(1, 4), spread(rng, 0.03, 0.2) * (rng.random() < 0.4)
        # Clumps stream along the jet: some alone, and some in knots that leave the core together.
        life = self.length / self.speed
        knots = np.cumsum(rng.uniform(0.12, 0.35, 40)) * life - 1.2 * life
        self.births = np.r_[rng.uniform(-life, 8 * life, 2000), np.repeat(knots, 12) + rng.normal(0, 0.008 * life, 480)]
        self.power = np.r_[rng.lognormal(0, 0.5, 2000) / 220, np.repeat(rng.lognormal(0, 0.6, 40), 12) / 30]
        self.across = rng.normal(0, 0.5, 2480)
        if self.hollow:
            self.across = np.sign(self.across) + 0.3 * self.across

    def clumps(self, year: float) -> np.ndarray:
        """Rows of flux, x, y and σ."""
        along = self.speed * (year - self.births)
        seen = (along > 0) & (along < self.length)
        along, across = along[seen], self.across[seen]
        flux = self.jet_share * self.power[seen] * 4 * np.exp(-4 * along / self.length) * np.tanh(2 * along)
        place = along * np.exp(1j * (self.angle + self.bend * along / self.length + self.opening * across))
        size = self.core_size + 0.45 * self.opening * along
        standing = self.standing[0] * np.exp(1j * self.angle)
        flux = np.r_[1 + 0.3 * np.sin(2 * year + self.seed), self.standing[1], flux, self.counter_share * flux]
        place, size = np.r_[0, standing, place, -0.6 * place], np.r_[self.core_size, 0.2, size, size]
        return np.c_[flux, place.real, place.imag, size][flux > 0]

    def fractions(self, year: float) -> np.ndarray:
        """(Q + iU) / I of each clump: it rises from the core, turns along the jet, and is partly disordered."""
        rng, distance = np.random.default_rng([self.seed, 4]), np.hypot(*self.clumps(year)[:, 1:3].T)
        size = spread(rng, 0.01, 0.05) + spread(rng, 0.05, 0.25) * np.tanh(distance / 5)
        ordered = np.exp(1j * (rng.uniform(0, 2 * np.pi) + rng.normal(0, 2) * np.log1p(distance)))
        return size * (ordered + 0.5 * rng.normal(size=(len(size), 2)) @ [1, 1j])

    def image(self, year: float, beam: float, polarised: bool = False) -> np.ndarray:
        flux, x, y, size = self.clumps(year).T
        flux = flux * self.fractions(year) if polarised else flux
        axis = (NPIX / 2 - 0.5 - np.arange(NPIX))[:, None] * FIELD / NPIX
        size = np.sqrt(size**2 + (beam / 2.355) ** 2 + (FIELD / NPIX) ** 2 / 12)
        east, north = (np.exp(-0.5 * ((axis - at) / size) ** 2) * FIELD / NPIX / size / 2.5066 for at in (x, y))
        return (north * flux) @ east.T


def observe(jet: Jet, years: np.ndarray, leakage: np.ndarray | None = None) -> tuple[nd.Visibilities, float, str]:
    """The data, the fringe spacing in µas, and a description. `leakage` (R or L, VLBA) adds the cross hands."""
    rng = np.random.default_rng([jet.seed, 2])
    hz, dec = float(rng.choice([5, 8, 15, 24, 43, 86])) * 1e9, rng.uniform(-20, 70)
    kind, snr = str(rng.choice(["selfcal", "apriori", "apriori", "incoherent"])), spread(rng, 4, 80)
    fringe_uas, parts = 299792458 / hz / 8.6e6 / UAS, []
    for year in years:
        names = rng.permutation(list(VLBA_KM))[: rng.integers(8, 11)]
        stations = [Station(str(name), tuple(1e3 * np.array(VLBA_KM[name])), spread(rng, 300, 700)) for name in names]
        day = round(365.25 * year)
        starts = np.linspace(-4.5, 4.5, rng.integers(6, 13)) + (7 - day * 24 / 365.2422) % 24 + 5
        hours = (starts[:, None] + np.arange(8) * 30 / 3600).ravel()
        target = Target("JET", 257.0, dec, hz, 55197 + day)
        rows = synthesise(stations, target, hours, integration_seconds=30, bandwidth_hz=1e8, elevation_deg=(10, 90))
        parts.append(corrupt(rows, jet, year, fringe_uas, kind, snr, leakage, rng))
    return nd.load(parts), fringe_uas, f"{hz / 1e9:2.0f} GHz {kind:10} snr {snr:3.0f}"


def corrupt(
    rows: nd.Visibilities,
    jet: Jet,
    year: float,
    fringe_uas: float,
    kind: str,
    snr: float,
    leakage: np.ndarray | None,
    rng: np.random.Generator,
) -> nd.Visibilities:
    index, (flux, x, y, size) = rows.index, jet.clumps(year).T
    u, v = (each[:, None] * fringe_uas * UAS for each in (rows.u, rows.v))
    parts = np.exp(2j * np.pi * (u * x + v * y) - 2 * np.pi**2 * (u**2 + v**2) * size**2) * flux
    vis = parts.sum(1)
    shape, scan = (len(index.times), len(index.stations)), np.cumsum(np.diff(index.times, prepend=0) > 0.1)
    by_scan = rng.normal(size=(2, scan.max() + 1, shape[1]))[:, scan]
    if kind == "selfcal":
        gains = 0.01 * rng.normal(size=shape[1]) + 0.01 * by_scan[0] + 0.02j * by_scan[1]
    else:
        offsets = 0.06 * rng.normal(size=shape[1])
        offsets[rng.integers(shape[1])] += rng.normal(0, 0.25)
        drift = rng.normal(size=shape).cumsum(0) * (2 if kind == "incoherent" else 0.03)
        gains = offsets + spread(rng, 0.02, 0.1) * by_scan[0] + 1j * (10 * by_scan[1] + drift)
    vis *= np.exp(gains[index.frame, index.station1] + gains[index.frame, index.station2].conj())
    leaks = rng.normal(size=(2, shape[1], shape[1]))[:, index.station1, index.station2]  # errors that do not close
    vis *= 1 + spread(rng, 5e-4, 8e-3) * (leaks[0] + 1j * leaks[1])
    sigma = rows.sigma * np.median(abs(vis)) / np.median(rows.sigma) / snr
    noise = sigma * (rng.normal(size=len(vis)) + 1j * rng.normal(size=len(vis)))
    noise *= np.where(rng.random(len(vis)) < 0.003, 15, 1)
    stated = sigma * (spread(rng, 0.4, 1.2) if rng.random() < 0.7 else 300)
    if leakage is None:
        return replace(rows, vis=vis + noise, sigma=stated)
    turn = np.exp(2j * rows._feed_rotation_rad())
    right, left = leakage[:, None, np.searchsorted(list(VLBA_KM), index.stations)] * [turn, turn.conj()]
    first, second, fractions = (index.frame, index.station1), (index.frame, index.station2), jet.fractions(year)
    hands = np.array([parts @ fractions, parts @ fractions.conj()]) / parts.sum(1)
    hands += [right[first] + left[second].conj(), left[first] + right[second].conj()]
    rl, lr = vis * hands + 2**0.5 * sigma * (rng.normal(size=(*hands.shape, 2)) @ [1, 1j])
    cross = {"rl": rl, "lr": lr, "rl_sigma": 2**0.5 * stated, "lr_sigma": 2**0.5 * stated}
    return replace(rows, vis=vis + noise, sigma=stated, **cross)


def fitted(data: nd.Visibilities) -> tuple[nd.Result, float]:
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nd.FitWarning)
        return nd.fit(data, stokes="I" if data.rl is None else "IQU", progress=False), time.process_time() - began


def blurred(images: np.ndarray, beam: float) -> np.ndarray:
    return ndimage.gaussian_filter(np.asarray(images, float), beam * NPIX / FIELD / 2.355, axes=(-2, -1))


def aligned(images: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Shift `images` (n, y, x) so that the first matches the truth."""
    spectra = np.fft.rfft2(images)
    match = np.fft.irfft2(np.fft.rfft2(truth) * spectra[0].conj())
    peak = np.array(np.unravel_index(match.argmax(), match.shape))
    near = np.roll(match, 1 - peak, (0, 1))[:3, :3]
    shift = peak + [(a - c) / (2 * (a - 2 * b + c)) for a, b, c in (near[:, 1], near[1])]
    return np.fft.irfft2(ndimage.fourier_shift(spectra, (0, *shift), n=NPIX))


def still(seed: int) -> dict[str, float]:
    """jet: correlation of log brightness down to 0.2 % of the peak. cover: of 90 % intervals, above that level."""
    jet = Jet(seed)
    data, fringe_uas, about = observe(jet, np.zeros(1))
    result, seconds = fitted(data)
    where = {"time": data.time[0], "npix": NPIX, "fov_uas": FIELD * fringe_uas}
    truth, image = jet.image(0, 1.5), blurred(result.movie(**where), 1.5)
    draws = blurred(result.sample_movies(**where)[:, 0], 1.5)
    image, *draws = aligned(np.r_[image, draws], truth)
    levels = [np.log(np.maximum(each / truth.max(), 0.002)).ravel() for each in (image, truth)]
    inside = abs(image - truth) < 1.645 * np.sqrt(np.square(draws - image).mean(0))
    print(f"{seed:3} {about} jet/core {jet.jet_share:4.1f} long {jet.length:2.0f}", end="  ")
    return {
        "jet": np.corrcoef(levels)[0, 1],
        "error": np.linalg.norm(image - truth) / np.linalg.norm(truth),
        "flux": image.sum() / truth.sum(),
        "cover": inside[truth > 0.002 * truth.max()].mean(),
        "warned": len(result.warnings),
        "seconds": seconds,
    }


def polarised(seed: int) -> dict[str, float]:
    """error, cover: as in `still`, of Q + iU. leakage: the RMS error of the D-terms. surprise: that over their own."""
    jet, rng = Jet(seed), np.random.default_rng([seed, 5])
    leakage = spread(rng, 0.002, 0.03) * (rng.normal(size=(2, len(VLBA_KM), 2)) @ [1, 1j])
    data, fringe_uas, about = observe(jet, np.zeros(1), leakage)
    result, seconds = fitted(data)
    where = {"time": data.time[0], "npix": NPIX, "fov_uas": FIELD * fringe_uas}
    total, truth = jet.image(0, 1.5), np.array([part(jet.image(0, 1.5, True)) for part in (np.real, np.imag)])
    images = blurred([result.movie(**where, stokes=name)[0] for name in "IQU"], 1.5)
    draws = blurred([result.sample_movies(**where, stokes=name)[:, 0] for name in "QU"], 1.5)
    std = np.sqrt(np.square(draws - images[1:, None]).mean(1))
    linear, std = np.split(aligned(np.r_[images, std], total)[1:], 2)
    found = result.leakage
    misses = np.array([found["right"], found["left"]]) - leakage[:, np.searchsorted(list(VLBA_KM), found["station"])]
    print(f"{seed:3} {about} jet/core {jet.jet_share:4.1f} long {jet.length:2.0f}", end="  ")
    return {
        "error": np.linalg.norm(linear - truth) / np.linalg.norm(truth),
        "cover": (abs(linear - truth) < 1.645 * std)[:, total > 0.002 * total.max()].mean(),
        "leakage": np.sqrt(np.mean(abs(misses) ** 2) / 2),
        "surprise": np.sqrt(np.mean(abs(misses / [found["right_error"], found["left_error"]]) ** 2) / 2),
        "warned": len(result.warnings),
        "seconds": seconds,
    }


def movie(seed: int) -> dict[str, float]:
    """Squared errors outside the core, halfway between the epochs: of the movie, and of a cross-fade of its epochs."""
    jet, rng = Jet(seed), np.random.default_rng([seed, 3])
    years = np.cumsum(rng.uniform(0.4, 1.6, rng.integers(5, 15))) * spread(rng, 0.3, 2) / jet.speed
    years = np.round(365.25 * years) / 365.25
    data, fringe_uas, about = observe(jet, years)
    result, seconds = fitted(data)
    hours = np.array([np.median(each) for each in np.split(data.time, np.flatnonzero(np.diff(data.time) > 30) + 1)])
    where = {"npix": NPIX, "fov_uas": FIELD * fringe_uas}
    sharp, ends = result.movie((hours[1:] + hours[:-1]) / 2, **where), blurred(result.movie(hours, **where), 1)
    axis = (np.arange(NPIX) - NPIX / 2 + 0.5) * FIELD / NPIX
    outside, squares = np.hypot(axis, axis[:, None]) > 1.2, np.zeros(3)
    for gap, frame in enumerate(blurred(sharp, 1)):
        truth = jet.image(years[gap : gap + 2].mean(), 1)
        errors = aligned(np.array([frame, ends[gap : gap + 2].mean(0)]), truth) - truth
        squares += np.square(np.r_[errors, truth[None]] * outside).sum((1, 2))
    features = nd.analysis.apparent_speeds(result)
    speeds = features["speed"].where(features["speed"] > 3 * features["speed_error"])  # those that clearly move
    print(f"{seed:3} {about} {len(years):2} epochs, {jet.speed * np.diff(years).mean():.1f} fringes apart", end="  ")
    return {
        "error": squares[0] / squares[2],
        "crossfade": squares[1] / squares[2],
        "speed": float((speeds / (jet.speed * fringe_uas / 1e3)).median()),
        "ripple": float(-sharp.min() / sharp.max()),
        "warned": len(result.warnings),
        "seconds": seconds,
    }


def growth(epochs: int) -> dict[str, float]:
    """Peak memory is that of the process so far, so give rising numbers."""
    jet = Jet(0)
    years = (np.arange(epochs) + np.random.default_rng(0).uniform(-0.3, 0.3, epochs)) * 0.7 / jet.speed
    result, seconds = fitted(observe(jet, years)[0])
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder, "result.nc"))
        print(f"{epochs:3} epochs", end="  ")
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        return {"seconds": seconds, "peak_mb": peak_mb, "file_mb": path.stat().st_size / 1e6}


def main(kind: str, *numbers: str) -> None:
    run, runs = {"stills": still, "polarised": polarised, "movies": movie, "growth": growth}[kind], []
    for number in map(int, numbers) if kind == "growth" else range(*map(int, numbers)):
        runs.append(run(number))
        print("  ".join(f"{name} {value:.3g}" for name, value in runs[-1].items()), flush=True)
    for label, average in {"median": np.nanmedian, "mean": np.nanmean}.items() if kind != "growth" else ():
        print(label, "  ".join(f"{name} {average([run[name] for run in runs]):.3g}" for name in runs[0]))


if __name__ == "__main__":
    main(*sys.argv[1:])
