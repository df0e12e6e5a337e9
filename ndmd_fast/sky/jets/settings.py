"""How a jet is imaged. Lengths are in fringes. `benchmarks/jet_suite.py` is what the values were chosen on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class JetSettings:
    # Averaging. A bin is to lose nothing within these reaches, which make it two minutes long or else six.
    reaches: tuple[float, ...] = (9.0, 3.0)
    band_share: float = 0.02  # of the frequency
    most_bins: int = 6000

    # The prior on a component. A jet widens with distance from its core.
    size_at_core: float = 0.15
    opening: float = 0.08
    shape_spread: float = 0.8  # of log size and of elongation
    hidden_share: float = 0.02  # of the flux, that a component may hold where no baseline sees it
    component_cost: float = 15.0  # what its six parameters take from −2 log evidence, roughly

    # The search for components.
    widest_field: float = 256.0
    widths: tuple[float, ...] = (0.15, 0.4, 0.9, 2.0, 4.5)  # σ of the candidates
    finest_field: float = 96.0  # within which the narrowest are looked for
    significance: tuple[float, float] = (3.0, 5.0)  # σ: on the jet, and where noise has thousands of places to peak
    blanks: int = 32  # random places that show how noisy the empty field of real data is
    usual_reach: float = 30.0  # further from the core, emission is ever less likely
    jitter: float = 0.35  # in the logarithm of a candidate's worth, by which independent fits take different paths
    most_components: int = 100
    bins_per_component: int = 6  # with fewer, the noise could not be told from the image
    most_rounds: int = 30
    progress: float = 8.0  # a fall of the cost in one round that is worth going on for
    steps_per_round: int = 12
    last_steps: int = 40

    # The instrument.
    coherent_share: float = 0.4  # of the signal, which adds up in phase at one place if the phases are calibrated
    above_chance: float = 1.5  # and this many times what adds up when each scan's phases are scrambled
    tied_phase: float = 0.3  # radians: the first guess of their scatter then
    free_phase: float = 0.7  # phases that scatter more are taken to be arbitrary
    first_systematic: float = 0.2  # the first image is a single spot, and explains the data no better
    least_scatter: float = 0.003
    least_offset: float = 0.015
    widest_offset: float = 0.25  # beyond, one station's offset and the flux run away together
    noise_tail: float = 8.0  # degrees of freedom of the Student-t that gives outliers less weight

    # Independent fits, which run in pairs. An epoch of a series gets one pair, and so does one that is dear.
    most_work: float = 3e6  # bins × components² of one fit, which then takes about 2 CPU seconds
    worse_by: tuple[float, float] = (20.0, 0.1)  # cost, and cost for each bin, above the best fit's that still counts
    unlike: float = 0.25  # a fit this far from the best shows another source, and a mean with it would show neither

    # Error bars. Empty components about each real one stand for the structure that was too faint to earn one.
    unseen: int = 96
    texture: float = 0.5  # the RMS flux of all those about one component, as a share of its own
    unseen_octaves: float = 1.5  # of their sizes about its own
    unseen_scatter: float = 1.3  # of their places, in sizes
    draw_damping: float = 2.0  # keeps draws within the range over which the image changes linearly

    # Polarisation. The usual RMS of the fraction in a core, which is opaque, and in a jet, and that of a D-term.
    usual_fractions: tuple[float, float] = (0.04, 0.15)
    usual_leakage: float = 0.02
    core_reach: float = 2.0
    coherence: float = 1.5  # the logarithm of the distance over which the fraction is smooth, in component widths

    # Motion between epochs. Costs are in the mean square of the features times a fringe.
    feature_scales: tuple[float, float] = (0.25, 2.0)  # σ: features are what lies between
    feature_power: float = 0.4  # of the flux, so that faint knots count too
    still_core: float = 0.3  # within which a component stays
    travel: tuple[float, float] = (-1.0, 8.0)  # the least and the most outward, in a usual gap
    change_cost: float = 1.0  # of a change of the shift by one fringe along the jet
    shift_cost: float = 0.02  # of each fringe of jet whose shift is one fringe from that expected
    fade: float = 1.5  # per observed window: how fast the forecast gives way to the mean image


SETTINGS = JetSettings()
