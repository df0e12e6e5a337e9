"""Earth-rotation synthesis: which baselines see a source, when, and how well."""

from collections.abc import Sequence

import numpy as np

from ndmd_fast.data import Antenna, Visibilities
from ndmd_fast.data.antennas import sky_axes
from ndmd_fast.data.units import SPEED_OF_LIGHT_M_S
from ndmd_fast.errors import InputError
from ndmd_fast.simulate.arrays import Station, Target

QUANTISATION_EFFICIENCY = 0.88  # two-bit sampling
MAX_ROWS = 50_000_000
_SLACK = 1e-9
_LONGEST_SCAN_HOURS = 0.25
_SURE_GAP_HOURS = 2 / 60


def schedule(
    start_hours: float, duration_hours: float, cadence_seconds: float, scan_minutes: float | None, gap_minutes: float
) -> np.ndarray:
    """Time stamps in hours, both ends of the window included."""
    count = duration_hours * 3600 / cadence_seconds
    if count > MAX_ROWS:
        raise InputError(f"{count:.3g} time stamps are too many; raise cadence_seconds or shorten duration_hours")
    seconds = np.arange(int(count + _SLACK) + 1) * cadence_seconds
    if scan_minutes is not None:
        seconds = seconds[(seconds / 60 + _SLACK) % (scan_minutes + gap_minutes) < scan_minutes]
    return start_hours + seconds / 3600


def scan_numbers(hours: np.ndarray) -> np.ndarray:
    """The scan of each sorted time stamp: a run without gaps, cut into equal parts if it is over a quarter hour."""
    steps = np.diff(hours)
    gap = min(2.5 * np.median(steps), _SURE_GAP_HOURS) if len(steps) else 0.0
    labels = []
    for run in np.split(hours, np.flatnonzero(steps > gap + _SLACK) + 1):
        parts = max(1, int(np.ceil(np.ptp(run) / _LONGEST_SCAN_HOURS)))
        labels.append(run[0] + np.ptp(run) * (np.arange(len(run)) * parts // len(run)) / parts)
    return np.unique(np.concatenate(labels), return_inverse=True)[1]


def synthesise(
    stations: Sequence[Station],
    target: Target,
    hours: np.ndarray,
    *,
    integration_seconds: float,
    bandwidth_hz: float,
    elevation_deg: tuple[float, float],
) -> Visibilities:
    """The rows that an array records, with their thermal noise level and visibilities of zero."""
    first, second = np.triu_indices(len(stations), 1)
    if len(hours) * len(first) > MAX_ROWS:
        raise InputError(f"that would make over {MAX_ROWS:,} rows; raise cadence_seconds or shorten duration_hours")
    positions_m = np.array([station.position_m for station in stations], float).reshape(-1, 3)
    east, north, towards = sky_axes(target.ra_deg, target.dec_deg, target.mjd + hours / 24)

    elevation = np.degrees(np.arcsin((towards @ positions_m.T / np.linalg.norm(positions_m, axis=1)).clip(-1, 1)))
    sees = (elevation >= elevation_deg[0]) & (elevation <= elevation_deg[1])
    frame, baseline = np.nonzero(sees[:, first] & sees[:, second])
    if not len(frame):
        raise InputError(
            f"no two stations see {target.source} between {hours[0]:g} and {hours[-1]:g} h UT; "
            "change start_hours, the array or the elevation limits"
        )
    first, second = first[baseline], second[baseline]

    wavelengths = positions_m * target.frequency_hz / SPEED_OF_LIGHT_M_S
    u, v = east @ wavelengths.T, north @ wavelengths.T
    sefd_jy = np.array([station.sefd_jy for station in stations], float)
    # The radiometer equation for Stokes I, the mean of two hands.
    sigma = np.sqrt(sefd_jy[first] * sefd_jy[second] / (4 * bandwidth_hz * integration_seconds))
    names = np.array([station.name for station in stations])
    return Visibilities(
        time=hours[frame],
        u=u[frame, first] - u[frame, second],
        v=v[frame, first] - v[frame, second],
        vis=np.zeros(len(frame), complex),
        sigma=sigma / QUANTISATION_EFFICIENCY,
        station1=names[first],
        station2=names[second],
        source=target.source,
        ra_deg=target.ra_deg,
        dec_deg=target.dec_deg,
        frequency_hz=target.frequency_hz,
        mjd=target.mjd,
        bandwidth_hz=bandwidth_hz,
        antennas=tuple(Antenna(station.name, station.position_m, "alt-az") for station in stations),
    )


def copy_window(data: Visibilities, start_hours: float | None, duration_hours: float | None) -> Visibilities:
    """The rows of `data` inside a window, which by default holds them all."""
    start = data.time[0] if start_hours is None else start_hours
    end = data.time[-1] if duration_hours is None else start + duration_hours
    return data.select(time_min=start - _SLACK, time_max=end + _SLACK)
