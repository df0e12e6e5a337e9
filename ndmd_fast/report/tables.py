"""What was measured of a source, as rows of text for the report and the terminal. The first row is the header."""

import numpy as np
import xarray as xr

from ndmd_fast import analysis
from ndmd_fast.analysis.frames import fringe_uas
from ndmd_fast.report.display import with_error
from ndmd_fast.result import Result

COMPONENTS_NOTE = (
    "Round Gaussians that are fitted to the image, with one standard deviation. C0 is the core. The size is a full "
    "width at half maximum, and the brightness temperature is not corrected for redshift. Limits are at two standard "
    "deviations."
)
LEAKAGE_NOTE = "Each station's D-terms, with the standard deviation of the real and of the imaginary part."
# Each figure's name, its factor and format, and for an angle the range in which it is given.
_FIGURES = {
    "diameter_uas": ("diameter (µas)", 1, ".1f", None),
    "width_uas": ("width (µas)", 1, ".1f", None),
    "angle_deg": ("bright side (° east of north)", 1, ".0f", (0, 360)),
    "asymmetry": ("asymmetry", 1, ".2f", None),
    "pattern_speed": ("pattern speed (rad/h)", 1, ".2f", None),
    "net_fraction": ("net fraction (%)", 100, ".1f", None),
    "net_angle": ("its angle (° east of north)", 1, ".0f", (-90, 90)),
    "mean_fraction": ("mean fraction (%)", 100, ".1f", None),
    "beta2": ("|β₂|", 1, ".3f", None),
    "beta2_angle": ("angle of β₂ (°)", 1, ".0f", (-180, 180)),
}
_BEAM_IN_FRINGES = 0.8  # the EHT quotes its polarisation at 20 µas, and its finest fringe is 25
_COMPONENTS = {
    "flux_jy": ("flux (mJy)", 1e3),
    "distance_mas": ("distance (mas)", 1),
    "angle_deg": ("angle (°)", 1),
    "size_mas": ("size (mas)", 1),
}


def figure_rows(figures: xr.Dataset) -> list[list[str]]:
    """Of `ring_figures` or `polarisation_figures`, with a column for each night. A speed needs its interval."""
    nights = np.datetime_as_string(figures["night"].values, "D").tolist() if "night" in figures.dims else ["value"]
    rows = [["figure", *nights]]
    for name, draws in figures.items():
        label, factor, form, ends = _FIGURES[str(name)]
        if (draws.count("draw") > (name == "pattern_speed")).any():
            rows.append([label, *(_interval(factor * each, form, ends) for each in np.atleast_2d(draws.values))])
    return rows


def _interval(draws: np.ndarray, form: str, ends: tuple[int, int] | None) -> str:
    if not len(draws := draws[np.isfinite(draws)]):
        return "none"
    if ends:  # an angle's interval rises from its first figure to its second, and may pass the end of the range
        turn = ends[1] - ends[0]
        first = turn * (np.angle(np.exp(2j * np.pi * draws / turn).sum()) / (2 * np.pi) - 0.5)
        draws = (draws - first) % turn + first
        draws -= (np.median(draws) - ends[0]) // turn * turn
    median, low, high = np.percentile(draws, [50, 5, 95])
    return f"{median:{form}}" + f" ({low:{form}} to {high:{form}})" * (len(draws) > 1)


def _draws_note(figures: xr.Dataset) -> str:
    count = figures.sizes["draw"]
    return (
        f"The median of {count} posterior draws, and their 90 % interval."
        if count > 1
        else "This fit has no error bars."
    )


def ring_note(figures: xr.Dataset) -> str:
    lacking = int(figures["diameter_uas"].isnull().sum())
    note = f"Measured as in the EHT's M87 paper IV. {_draws_note(figures)}"
    return note + f" Left out as no ring: {lacking}." * bool(lacking)


def polarisation_of(result: Result, *, is_ring: bool) -> xr.Dataset:
    figures = analysis.polarisation_figures(result, fwhm_uas=_BEAM_IN_FRINGES * fringe_uas(result))
    return figures if is_ring else figures.drop_vars(["beta2", "beta2_angle"])


def polarisation_note(figures: xr.Dataset) -> str:
    return (
        f"Of the mean image, blurred by {figures.attrs['fwhm_uas']:.0f} µas. {_draws_note(figures)} The absolute "
        "angle is taken as calibrated, and Stokes V as zero."
    )


def component_rows(components: xr.Dataset) -> list[list[str]]:
    rows = [["epoch", "label", *(label for label, _ in _COMPONENTS.values()), "temperature (K)"]]
    for (time, label), row in components.to_dataframe(["time", "feature"]).dropna(subset="flux_jy").iterrows():
        cells = [with_error(unit * row[name], unit * row[f"{name}_error"]) for name, (_, unit) in _COMPONENTS.items()]
        power = int(np.log10(max(row["temperature_k"], 1)))
        kelvin = with_error(row["temperature_k"] / 10**power, row["temperature_k_error"] / 10**power)
        cells.append(f"({kelvin})e{power}")
        if row["size_mas"] < 2 * row["size_mas_error"]:  # it may be a point
            most_mas = row["size_mas"] + 2 * row["size_mas_error"]
            least_k = row["temperature_k"] * (row["size_mas"] / most_mas) ** 2
            cells[-2:] = f"< {most_mas:.2g}", f"> {least_k:.1e}".replace("e+0", "e").replace("e+", "e")
        rows.append([str(time)[:10], label, *(each.replace("nan", "") for each in cells)])
    return rows


def leakage_rows(leakage: xr.Dataset) -> list[list[str]]:
    rows = [[*map(str, leakage["right"].dims), "R feed (%)", "L feed (%)"]]
    for place, row in (100 * leakage.reset_coords(drop=True).to_dataframe()).dropna().iterrows():
        names = [str(place[0])[:10], place[1]] if isinstance(place, tuple) else [place]
        terms = ((row[feed], row[f"{feed}_error"].real) for feed in ("right", "left"))
        rows.append([*names, *(f"{d.real:.2f} {d.imag:+.2f}i ± {error:.2f}" for d, error in terms)])
    return rows
