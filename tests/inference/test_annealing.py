"""Which chains the annealing keeps."""

from types import SimpleNamespace

import numpy as np

from ndmd_fast.inference.annealing import anneal


class Scripted:
    """A sampler whose potentials (level, chain) are given, and follow the chains that are copied."""

    def __init__(self, potentials):
        self.count, self.random, self.levels = len(potentials.T), np.random.default_rng(0), iter(potentials)
        self.program, self.ancestors = SimpleNamespace(potential=0, adjoints=0), np.arange(self.count)

    def write(self, node, value):
        pass

    def advance(self, steps, watched=None):
        return watched and (next(self.levels)[self.ancestors], np.zeros(self.count))

    def replace(self, parents):
        self.ancestors = self.ancestors[parents]


def test_chains_that_catch_up_are_kept_and_those_that_never_do_are_replaced():
    potentials = np.zeros((14, 8))
    potentials[6:8, 3:6] = 1000  # as the last of the added noise goes
    potentials[5:, 6], potentials[10, 7] = 1000, np.nan
    sampler = Scripted(potentials)
    list(anneal(sampler, np.array(0), np.r_[np.geomspace(1, 0.1, 6), np.zeros(8)], 1, data=100, weighs=False))
    assert set(sampler.ancestors) == set(range(6))
