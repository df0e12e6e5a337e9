"""What the draws say of the instrument and of the hyperparameters, in the user's units."""

import numpy as np

from ndmd_fast.data.epochs import night_slices
from ndmd_fast.sky.compact.draws import Draws
from ndmd_fast.sky.compact.motion import Periodic
from ndmd_fast.sky.compact.observation import Observation
from ndmd_fast.sky.instrument import Calibration, Noise
from ndmd_fast.sky.scatter import short_length

_INTERVAL = (0.05, 0.5, 0.95)


def instrument_of(observation: Observation, draws: Draws) -> Calibration:
    imaging, values, data = observation.imaging, draws.values, observation.imaging.data
    index, channels = data.index, 3 if draws.layout.polarised else 1
    tables, scatter = np.zeros((3, len(index.times), len(index.stations))), np.zeros(len(index.stations))
    sigma, resolved_jy, floors, scales = data.sigma.copy(), np.zeros((len(data), channels)), [], []
    nights = zip(draws.nights, observation.preparations, *map(night_slices, (data.time, index.times)), strict=True)
    for number, (night, prepared, rows, stamps) in enumerate(nights):
        own = [values[name].mean(0) for name in (f"slow gains {number}", f"ratios {number}") if name in values]
        for table, columns in zip(tables, np.dstack(own).T if own else (), strict=False):
            for station, column in zip(night.stations, columns, strict=True):
                table[stamps, station] = np.interp(index.times[stamps], night.data.index.times, column)
        if f"scatter {number}" in values:
            scatter[night.stations] = values[f"scatter {number}"].mean(0)
        is_short = np.hypot(data.u, data.v)[rows] < short_length(night.data)
        if f"resolved {number}" in values:
            outside_jy = night.unit_jy * values[f"resolved {number}"] * np.exp(values[f"log flux {number}"])
            shares = np.c_[np.ones(len(draws)), values.get("resolved_polarisation", np.zeros((len(draws), 0)))]
            resolved_jy[rows] = np.outer(is_short, outside_jy @ shares / len(draws))
        floors.append(draws.median("floor") * night.typical * night.unit_jy)
        # What is added to the averaged rows may be white, and is then larger in the user's.
        more = np.sqrt(len(prepared.raw) / len(night.data))
        scales.append(prepared.sigma_scale * (draws.median("thermal") or 1))
        noise = Noise(scales[-1], more * draws.median("systematic"), more * floors[-1] * ~is_short)
        tails = np.exp(draws.median("outliers") ** 2 / 2)  # the mean of the rows' own factors
        sigma[rows] = np.sqrt(tails * noise.variance(sigma[rows], abs(data.vis[rows])))
    seconds = [each.moving_seconds if draws.layout.motion else each.still_seconds for each in observation.preparations]
    figures = {
        "sigma_scale": float(np.median(scales)),
        "systematic_fraction": draws.median("systematic"),
        "resolved_flux_jy": float(resolved_jy[resolved_jy[:, 0] > 0, 0].mean()) if resolved_jy.any() else 0.0,
        "floor_jy": float(np.mean(floors)),
        "averaged_seconds": max(seconds),
    }
    gains = {"gain_offset": tables[0].mean(0), "gain_drift": tables[0].std(0), "gain_scatter": scatter}
    leaks = "leakage terms" in values
    return Calibration(
        slow=tables[0],
        scatter=scatter,
        phase=imaging.gains.phase,
        sigma=sigma,
        resolved_jy=resolved_jy,
        figures=figures | (gains if imaging.solves_gains else {}),
        leakage=values["leakage terms"] @ [1, 1j] if leaks else None,
        gain_ratio=np.exp(2 * (tables[1] + 1j * tables[2])) if leaks else None,
    )


def main_hyperparameters(draws: Draws) -> dict[str, list[float]]:
    """The 5 % point, the median and the 95 % point of those that say most to an astronomer."""
    layout, values = draws.layout, draws.values
    step_hours = layout.window_hours / layout.pace
    units = {
        "size": ("envelope_size_uas", layout.fringe_uas),
        "texture": ("texture_rms", 1),
        "roundness": ("round_texture_rms", 1),
        "nightly_change": ("nightly_change_rms", 1),
        "motion": ("moving_rms", 1),
        "coherence": ("coherence_hours", step_hours),
        "rotation": ("rotation_rad_per_hour", 1 / step_hours),
        "frequency": ("frequency_rad_per_hour", 1 / layout.window_hours),
        "flux_change": ("flux_change_rms", 1),
        "systematic": ("systematic_fraction", 1),
        "leakage": ("leakage_rms", 1),
    }
    found = {label: values[name] * unit for name, (label, unit) in units.items() if name in values}
    if isinstance(layout.motion, Periodic):
        found["frequency_rad_per_hour"] = abs(found["frequency_rad_per_hour"])
    found["flux_jy"] = np.mean(
        [night.unit_jy * np.exp(values[f"log flux {k}"]) for k, night in enumerate(draws.nights)], 0
    )
    return {label: [float(f"{each:.4g}") for each in np.quantile(drawn, _INTERVAL)] for label, drawn in found.items()}
