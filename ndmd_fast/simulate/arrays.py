"""The paper's three arrays, and the sources that they are pointed at."""

from dataclasses import dataclass

from ndmd_fast.errors import InputError


@dataclass(frozen=True)
class Station:
    """A telescope: geocentric position, and system-equivalent flux density in each hand."""

    name: str
    position_m: tuple[float, float, float]
    sefd_jy: float


@dataclass(frozen=True)
class Target:
    """What is observed, at which frequency and on which day."""

    source: str
    ra_deg: float
    dec_deg: float
    frequency_hz: float
    mjd: int


SGR_A = Target("SGRA", 266.41682, -29.00784, 230e9, 57850)
M87 = Target("M87", 187.70593, 12.39112, 230e9, 57854)

# From 12.6 to 14.2 h UT on 7 April 2017, seven stations of the 2017 array saw Sgr A* at once.
BEST_START_HOURS = 12.6
BEST_DURATION_HOURS = 1.6

# Positions are the paper's. It gives no sensitivities: those of working telescopes are round figures
# for 230 GHz, and every planned site gets the figure of a small dish.
_PLANNED_SEFD_JY = 10_000.0
STATIONS = {
    station.name: station
    for station in (
        Station("ALMA", (2225061.164, -5440057.370, -2481681.150), 75.0),
        Station("APEX", (2225039.530, -5441197.630, -2479303.360), 4_700.0),
        Station("JCMT", (-5464584.680, -2493001.170, 2150653.980), 10_500.0),
        Station("LMT", (-768713.964, -5988541.798, 2063275.947), 4_500.0),
        Station("PV", (5088967.900, -301681.600, 3825015.800), 1_900.0),
        Station("SMA", (-5464523.400, -2493147.080, 2150611.750), 6_200.0),
        Station("SMT", (-1828796.200, -5054406.800, 3427865.200), 17_000.0),
        Station("SPT", (0.010, 0.010, -6359609.700), 19_000.0),
        Station("GLT", (1500692.000, -1191735.000, 6066409.000), 5_000.0),
        Station("KP", (-1995678.840, -5037317.697, 3357328.025), 13_000.0),
        Station("BAJA", (-2352576.0, -4940331.0, 3271508.0), _PLANNED_SEFD_JY),
        Station("BAR", (-2363000.0, -4445000.0, 3907000.0), _PLANNED_SEFD_JY),
        Station("CAS", (1373000.0, -3399000.0, -5201000.0), _PLANNED_SEFD_JY),
        Station("CAT", (1569000.0, -4559000.0, -4163000.0), _PLANNED_SEFD_JY),
        Station("CNI", (5311000.0, -1725000.0, 3075000.0), _PLANNED_SEFD_JY),
        Station("GAM", (5648000.0, 1619000.0, -2477000.0), _PLANNED_SEFD_JY),
        Station("GARS", (1538000.0, -2462000.0, -5659000.0), _PLANNED_SEFD_JY),
        Station("HAY", (1521000.0, -4417000.0, 4327000.0), _PLANNED_SEFD_JY),
        Station("LLA", (2325338.0, -5341460.0, -2599661.0), _PLANNED_SEFD_JY),
        Station("NZ", (-4540000.0, 719000.0, -4409000.0), _PLANNED_SEFD_JY),
        Station("OVRO", (-2409598.0, -4478348.0, 3838607.0), _PLANNED_SEFD_JY),
        Station("PIKE", (-1285000.0, -4797000.0, 3994000.0), _PLANNED_SEFD_JY),
        Station("SGO", (1832000.0, -5034000.0, -3455000.0), _PLANNED_SEFD_JY),
    )
}

EHT_CODES = {"AA": "ALMA", "AP": "APEX", "AZ": "SMT", "JC": "JCMT", "LM": "LMT", "SM": "SMA", "SP": "SPT"}

_MEMBERS = {
    "eht2017": "ALMA APEX JCMT LMT PV SMA SMT SPT",
    "ngeht": "ALMA APEX BAJA CNI GAM GLT HAY JCMT KP LLA LMT OVRO SMA SMT SPT",
    "ngeht+": " ".join(sorted(STATIONS)),
}
ARRAYS = {array: tuple(STATIONS[name] for name in members.split()) for array, members in _MEMBERS.items()}


def named_array(name: str) -> tuple[Station, ...]:
    if name.lower() not in ARRAYS:
        raise InputError(
            f"{name!r} is neither an array nor a file; choose from {', '.join(ARRAYS)}, "
            "or give a UVFITS file whose coverage to copy"
        )
    return ARRAYS[name.lower()]
