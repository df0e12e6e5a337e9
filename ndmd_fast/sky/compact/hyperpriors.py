"""Every hyperparameter of a compact source, with its prior. docs/method.md has the equations that they enter.

Lengths are in fringes, times in steps of the Fourier basis (its window over its number of harmonics), and fluxes in
shares of the total. The medians are those of the posteriors over the random suite in benchmarks/.
"""

import math

import numpy as np

from ndmd_fast.ops.graph import Array, Graph

LOG_NORMAL = {  # the median, and the standard deviation of the logarithm
    "size": (0.75, 0.6),
    "steepness": (1.3, 0.35),
    "texture": (0.4, 0.6),
    "texture_length": (0.4, 0.4),
    "texture_slope": (4.0, 0.17),
    "roundness": (0.6, 0.7),
    "round_slope": (3.0, 0.17),
    "order_decay": (1.7, 0.5),
    "nightly_change": (0.25, 0.7),
    "motion": (0.45, 0.6),
    "eddy": (0.55, 0.4),
    "pulsation": (1.0, 0.5),
    "coherence": (4.5, 0.6),
    "shear": (0.18, 0.4),
    "white_tail": (0.01, 1.2),
    "not_rigid": (0.1, 1.5),
    "flux": (0.7, 1.0),
    "flux_change": (0.05, 1.2),
    "flux_coherence": (3.6, 0.8),
    "resolved": (0.02, 2.5),
    "polarised_texture": (0.1, 0.7),
    "polarised_roundness": (0.15, 0.7),
    "polarised_length": (0.6, 0.4),
    "polarised_motion": (0.08, 0.9),
    "gain_offset": (0.06, 0.4),
    "gain_drift": (0.03, 0.7),
    "gain_coherence": (5.4, 0.8),
    "gain_scatter": (0.008, 0.9),
    "station_factor": (1.0, 0.6),
    "leakage": (0.02, 0.9),
    "imbalance": (0.02, 1.0),
    "thermal": (1.0, 0.1),
    "outliers": (0.15, 0.8),
    "baseline_factor": (1.0, 0.4),
    "systematic": (0.01, 0.6),
    "floor": (0.004, 1.2),
    "cross_systematic": (0.005, 0.8),
    "cross_floor": (0.004, 1.2),
}
# These bend over towards a bound. Far beyond it they could explain anything, and chains would rest there.
BOUNDS = {"flux_change": 0.6, "gain_drift": 0.2, "gain_scatter": 0.1, "station_factor": 8.0, "outliers": 1.0}
BOUNDS |= dict.fromkeys(("systematic", "floor", "cross_systematic", "cross_floor"), 0.1)
NORMAL = {  # the standard deviation
    "ellipticity": 0.25,
    "centre": 0.5,
    "rotation": 0.5,
    "net_polarisation": 0.15,
    "resolved_polarisation": 0.1,
}


class Hyperparameters:
    """Each is made when it is first asked for. A number after the name sets apart that of one night."""

    def __init__(self, graph: Graph):
        self.graph, self.recorded, self._made = graph, dict[str, np.ndarray](), dict[str, Array]()

    def record(self, name: str, values: Array) -> Array:
        """Keep these with every draw."""
        self.recorded[name] = values.nodes
        return values

    def log(self, name: str, *shape: int) -> Array:
        median, width = LOG_NORMAL[name.split()[0]]
        if f"log {name}" not in self._made:
            self._made[f"log {name}"] = (math.log(median) + width * self.graph.normal(name, *shape)).stored()
        return self._made[f"log {name}"]

    def __call__(self, name: str, *shape: int) -> Array:
        if name not in self._made:
            width = NORMAL.get(name.split()[0])
            values = self.log(name, *shape).exp() if width is None else width * self.graph.normal(name, *shape)
            if name in BOUNDS:
                values = (values.reciprocal().square() + BOUNDS[name] ** -2) ** -0.5
            self._made[name] = self.record(name, values)
        return self._made[name]
