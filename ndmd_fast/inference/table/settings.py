"""The constants of the solver for tables of stations."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TableSettings:
    # The hyperpriors' widths, in natural logarithms of variances and lengths. Beyond one width they grow linearly.
    mix_drift: float = 0.4  # of each part's share, from one band of the continuum to the next
    mix_tie: float = 0.6  # of a share in the constant or a line, from that in the continuum's slowest band
    mix_spread: float = 2.0  # of the shares, from being equal
    spectrum_bend: float = 0.4
    spectrum_slope: float = 2.0
    noise_spread: float = 2.0  # of the noise, from the stations' own variance in the fastest band
    length_spread: float = 0.8
    stretch_spread: float = 0.15
    relevance_spread: float = 1.0
    relevance: float = 0.15  # the distance that a unit of a covariate's effect counts as
    level_spread: tuple[float, float] = (0.4, 0.5)  # of a station's multiples, for its offset and for its noise
    log_variance_range: tuple[float, float] = (-24.0, 16.0)
    log_length_range: tuple[float, float] = (-9.0, 3.5)
    hidden_share: float = 0.3  # of the field's variance that the neighbours do not predict

    # Empirical Bayes
    learning_stations: int = 128  # in each group, for a network of several patches
    learning_patches: int = 2
    most_rounds: int = 40
    least_gain: float = 6e-5  # of log evidence for each reading, in a round
    iterations: int = 12  # for each round; the next goes on from where it stopped
    momentum: float = 0.6  # at most; the more of the table is empty, the more each round falls short
    longest_step: float = 1.5
    probes: int = 16
    learning_draws: int = 40_000  # values
    chance: float = 4.0  # standard errors of a correlation that noise alone may show

    # Outliers
    outlier: float = 5.0  # standard deviations from what the rest of the table says
    gross: float = 20.0  # upper quartiles of the departures, for an error at first sight
    rare: float = 3.0  # the same, for an event
    witnesses: int = 4  # A real event shows at one of so many neighbours,
    least_support: float = 0.1  # at this share of its size.

    # The blend with ordinary kriging
    fewest_stations: int = 4
    station_fits: int = 200  # folds × stations
    scored_readings: int = 6000
    least_share: float = 0.1

    # Terrain
    patterns: int = 4
    stations_for_a_pattern: int = 3
    terrain_rounds: int = 6
    least_told: float = 0.6  # of a pattern's course
    most_smooth: float = 0.9  # A clean field of a few modes has fixed patterns too, but the smooth kernel maps those.
    own_shares: tuple[float, ...] = (0.02, 0.05, 0.1, 0.2, 0.35, 0.55, 0.8)
    level_variance: float = 0.2  # of a pattern's mean over the map, in units of its variance about that

    # Error bars
    reviews: int = 3
    drawn_values: int = 600_000
    most_misses: int = 200_000
    freedom: int = 15  # of Student's t for readings at a station, since weather has stormy spells
    most_ticks_for_a_time: int = 6


SETTINGS = TableSettings()
