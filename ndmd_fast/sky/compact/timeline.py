"""Nights that are days or years apart, on one clock: slow waves that switch each night's modes on and off."""

import numpy as np

_TOLERANCE = 0.01  # of a switch during any night. It multiplies only what differs between the nights
_GAP_WEIGHT = 0.002  # between the nights, a straight line is wished for, so that the waves stay small there
_SAMPLES, _MOST_WAVES = 8, 200


def switches(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For nights (E, start or end) between times 0 and 1: frequencies (N,) from 0 up, and complex weights (E, N).

    Re Σ weight × exp(i frequency t) is 1 in its own night, and 0 in the others. The frequencies are chosen greedily.
    """
    count = len(windows)
    if count == 1:
        return np.zeros(1), np.ones((1, 1), complex)
    edges = windows.ravel()
    times = np.linspace(edges[:-1], edges[1:], _SAMPLES).T.ravel()
    weight = np.where(np.arange(len(times)) // _SAMPLES % 2, _GAP_WEIGHT, 1.0)[:, None]
    wanted = weight * np.transpose([np.interp(times, edges, each.repeat(2)) for each in np.eye(count)])
    offered = np.geomspace(1, 2 * np.pi / np.diff(edges)[1::2].min(), 40 * count + 400)
    waves = weight * np.exp(1j * np.outer(times, offered))
    omega, table = [0.0], weight + 0j
    while True:
        design = np.c_[table.real, -table.imag]
        # A ridge keeps nearly equal waves from cancelling at great amplitudes.
        solved = np.linalg.solve(design.T @ design + _GAP_WEIGHT**2 * np.eye(design.shape[1]), design.T @ wanted)
        residual = wanted - design @ solved
        if abs(residual).max() < _TOLERANCE or len(omega) > _MOST_WAVES:
            return np.array(omega), (solved[: len(omega)] + 1j * solved[len(omega) :]).T
        fresh = waves - design @ np.linalg.lstsq(design, waves, rcond=1e-4)[0]
        best = np.argmax((abs(fresh.conj().T @ residual) ** 2).sum(1) / ((abs(fresh) ** 2).sum(0) + _GAP_WEIGHT))
        omega, table = [*omega, offered[best]], np.c_[table, waves[:, best]]
