"""Why the image of a jet should not be trusted, epoch by epoch, and what to change."""

import math
from collections.abc import Iterator

import numpy as np

from ndmd_fast.data.checks import listed
from ndmd_fast.data.epochs import dates_of, epoch_hours, epoch_slices
from ndmd_fast.sky.advice import POOR_CHI2, polarisation_warnings
from ndmd_fast.sky.imaging import Imaging
from ndmd_fast.sky.jets.to_model import JetStart
from ndmd_fast.subject import Assessment

_POOR_FRACTION, _POOR_EXCESS = 0.06, 3.0
_MODEL_ERROR = 0.003  # to which the bumps and the series keep the visibilities of the components
_FEWEST_STATIONS, _FEWEST_ROWS = 4, 30
_UNDECIDED = 0.2
_UNEXPLAINED = 0.3  # of the polarised signal, which is too weak in a jet to judge by a share of Stokes I
_DETECTION_SNR = 10.0


def advise(imaging: Imaging, start: JetStart, assessment: Assessment) -> Iterator[str]:
    data, options, epochs = imaging.data, imaging.options, start.epochs
    spans, days = epoch_slices(data.time), np.datetime_as_string(dates_of(data.mjd, epoch_hours(imaging.hours)), "D")
    is_series, done, widen = (
        len(spans) > 1,
        spans[: len(epochs)],
        ["widen or leave out fov_uas="] * bool(options.fov_uas),
    )

    def which(flags: np.ndarray) -> str:
        return f" of {listed(days[: len(flags)][flags])}" * is_series

    few = [len(each.phase) < _FEWEST_STATIONS for each in epochs]
    if (sparse := np.array([rows.stop - rows.start < _FEWEST_ROWS for rows in done]) | few).any():
        yield (
            f"The data{which(sparse)} have under {_FEWEST_STATIONS} stations or {_FEWEST_ROWS} rows, too few for an "
            "image, and the movie is little more than a guess around them. Leave them out."
        )
    if (faint := np.array([each.snr for each in epochs]) < _DETECTION_SNR).any():
        yield (
            f"The data{which(faint)} hardly detect the source, so the image may be noise. If the phases or delays "
            "have not been calibrated, fringe-fit the data first."
        )
    if (apart := np.array([each.disagreement for each in epochs]) * ~faint).max() > _UNDECIDED:
        yield (
            f"Independent fits match the data{which(apart > _UNDECIDED)} equally well, but differ by "
            f"{apart.max():.0%} at the array's resolution, so the structure is not settled. Calibrated phases, gains "
            "that are known (gains=0.05), or more baselines would settle it."
        )
    if (poor := np.array([each.fraction > _POOR_FRACTION or each.excess > _POOR_EXCESS for each in epochs])).any():
        remedies = ["flag bad stations or scans (select)", "check the calibration of the bandpass", *widen]
        remedies += ["pass modes= if the source moves within hours"] * (not is_series)
        remedies += ["solve for station gains (gains=True)"] * (not imaging.solves_gains)
        yield (
            f"The image leaves errors in the data{which(poor)} that are far above their noise and that station gains "
            f"do not explain, so its faint parts may be false. Try to {'; or '.join(remedies)}."
        )
    # From the median, which outliers do not move.
    misses = abs(data.vis - assessment.prediction) / np.hypot(start.instrument.sigma, _MODEL_ERROR * abs(data.vis))
    usual = math.log(4) * max(assessment.notes["degrees_of_freedom"], 1) / (2 * len(data))
    if (blurred := (np.array([np.median(misses[rows]) ** 2 for rows in done]) > POOR_CHI2 * usual) & ~poor).any():
        remedies = [f"allow more than modes={options.modes}"] * (options.modes is not None and is_series) + widen
        remedies += ["fit epochs that lie close together by themselves"] * is_series
        yield (
            f"The movie fits the data{which(blurred)} worse than their noise allows. "
            f"Try to {'; or '.join(remedies or ['look for channels or times that are badly calibrated'])}."
        )
    concerned: dict[str, list[str]] = {}
    for epoch, day in zip(start.linear, days, strict=False):
        misfits = epoch.spread <= 1 and epoch.unexplained > _UNEXPLAINED
        for text in polarisation_warnings(float(epoch.spread), math.inf if misfits else 0.0):
            concerned.setdefault(text, []).append(day)
    yield from (text + f" This concerns {listed(own)}." * is_series for text, own in concerned.items())
