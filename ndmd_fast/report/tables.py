"""What was measured of a source, as rows of text for the report and the terminal. The first row is the header."""

import numpy as np
import xarray as xr

from ndmd_fast.report.display import with_error

COMPONENTS_NOTE = (
    "Round Gaussians that are fitted to the image, with one standard deviation. C0 is the core. The size is a full "
    "width at half maximum, and the brightness temperature is not corrected for redshift."
)
LEAKAGE_NOTE = "Each station's D-terms, with the standard deviation of the real and of the imaginary part."
# Each figure's name, and how it is written.
_RING = {
    "diameter_uas": ("diameter (µas)", ".1f"),
    "width_uas": ("width (µas)", ".1f"),
    "angle_deg": ("bright side (° east of north)", ".0f"),
    "asymmetry": ("asymmetry", ".2f"),
    "pattern_speed": ("pattern speed (rad/h)", ".2f"),
}
_COMPONENTS = {
    "flux_jy": ("flux (mJy)", 1e3),
    "distance_mas": ("distance (mas)", 1),
    "angle_deg": ("angle (°)", 1),
    "size_mas": ("size (mas)", 1),
}


def ring_rows(figures: xr.Dataset) -> list[list[str]]:
    """A column for each night. A speed is given only with its interval."""
    nights = np.datetime_as_string(figures["night"].values, "D").tolist() if "night" in figures.dims else ["value"]
    rows, has_draws = [["figure", *nights]], figures.sizes["draw"] > 1
    for name, (label, form) in _RING.items():
        if figures[name].count() and (has_draws or name != "pattern_speed"):
            cells = (_interval(each, form, name == "angle_deg") for each in np.atleast_2d(figures[name].values))
            rows.append([label, *cells])
    return rows


def _interval(draws: np.ndarray, form: str, is_angle: bool) -> str:
    if not len(draws := draws[np.isfinite(draws)]):
        return "no ring"
    middle = np.angle(np.exp(1j * np.radians(draws)).sum(), deg=True)
    points = np.percentile((draws - middle + 180) % 360 + middle - 180 if is_angle else draws, [50, 5, 95])
    median, low, high = points % 360 if is_angle else points
    return f"{median:{form}}" + f" ({low:{form}} to {high:{form}})" * (len(draws) > 1)


def ring_note(figures: xr.Dataset) -> str:
    note, lacking = "Measured as in the EHT's M87 paper IV. ", int(figures["diameter_uas"].isnull().sum())
    if figures.sizes["draw"] == 1:
        return note + "This fit has no error bars."
    note += f"The median of {figures.sizes['draw']} posterior draws, and their 90 % interval."
    return note + f" Left out as no ring: {lacking}." * bool(lacking)


def component_rows(components: xr.Dataset) -> list[list[str]]:
    rows = [["epoch", "label", *(label for label, _ in _COMPONENTS.values()), "temperature (K)"]]
    for (time, label), row in components.to_dataframe(["time", "feature"]).dropna(subset="flux_jy").iterrows():
        cells = [with_error(unit * row[name], unit * row[f"{name}_error"]) for name, (_, unit) in _COMPONENTS.items()]
        power = int(np.log10(max(row["temperature_k"], 1)))
        kelvin = with_error(row["temperature_k"] / 10**power, row["temperature_k_error"] / 10**power)
        rows.append([str(time)[:10], label, *(each.replace("nan", "") for each in cells), f"({kelvin})e{power}"])
    return rows


def leakage_rows(leakage: xr.Dataset) -> list[list[str]]:
    rows = [[*map(str, leakage["right"].dims), "R feed (%)", "L feed (%)"]]
    for place, row in (100 * leakage.reset_coords(drop=True).to_dataframe()).dropna().iterrows():
        names = [str(place[0])[:10], place[1]] if isinstance(place, tuple) else [place]
        terms = ((row[feed], row[f"{feed}_error"].real) for feed in ("right", "left"))
        rows.append([*names, *(f"{d.real:.2f} {d.imag:+.2f}i ± {error:.2f}" for d, error in terms)])
    return rows
