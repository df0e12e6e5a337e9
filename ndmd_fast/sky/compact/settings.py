"""How the sampler is run on a compact source. Noise is in typical amplitudes, the RMS between sites."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SamplerSettings:
    chains: int = 16
    radii: tuple[float, ...] = (3.15, 5.5, 10.0)  # of the fields that are tried, in fringes
    half: int = 14  # pixels along the first one's radius. Wider ones are less fine
    still_cycles: float = 2.2  # per fringe, that the fields reach on it
    moving_cycles: float = 1.25
    rim_share: float = 0.12  # of the flux; with more, the next field is tried

    # The first run of each kind of source, on thinned data.
    first_surplus: int = 2  # times the chains, for a continuum, whose posterior has many modes
    first_rows: int = 400  # of a night, for a still source
    first_frames: float = 0.9  # for each step of the Fourier basis, for a moving one
    first_steps: int = 1200
    first_continuum_steps: int = 2000
    first_information: float = 100.0  # Σ (typical amplitude / added noise)² over a night, at its start
    first_share: float = 0.85  # of its steps, in which the added noise falls
    rotation_reach: float = 1.1  # the chains' rotations are at first spread evenly up to this

    # The last run, on all the data. More rows than the usual pin the source down sooner, and get fewer steps.
    still_steps: int = 6000
    moving_steps: int = 1080
    periodic_steps: int = 750
    usual_still_rows: int = 300
    usual_rows: int = 2000
    least_effort: float = 0.3
    last_noise: float = 0.1  # added at its start
    last_share: float = 0.3

    levels: int = 30  # of added noise in a run, at least

    # When a kind of source is taken to fit. On the suite, still sources needed at most half of these.
    still_noise: float = 0.02
    long_still_noise: float = 0.05  # on a track so long that a still image cannot mimic motion
    long_hours: float = 3.0
    usual_systematic: float = 0.05  # more counts as noise too
    still_flux_change: float = 0.03
    explained: float = 2.0  # by which motion must lower the variance of white noise
    periodic_harmonics: int = 8
    periodic_noise: float = 0.015
    periodic_excess: float = 1.25  # times the continuum's noise, which is more pliant
    rigid: float = 0.45  # `not_rigid` of a pattern that is believed to turn for ever after less than 1.4 cycles


SETTINGS = SamplerSettings()
