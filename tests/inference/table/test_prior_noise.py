"""What a learnt prior counts as the sensors' noise."""

import numpy as np
import pytest

from ndmd_fast.fields.tabulation import tabulate
from ndmd_fast.inference.table.basis import Basis
from ndmd_fast.inference.table.hyperparameters import first_prior
from ndmd_fast.priors.covariance import KERNELS, LOCAL
from ndmd_fast.priors.time_basis import NO_LINES


@pytest.mark.parametrize(("field_variance", "least", "most"), [(100, 0.19, 0.21), (1e-4, 0, 0.01)])
def test_a_band_without_a_local_part_limits_the_noise_unless_the_field_hides_it(field_variance, least, most):
    rng = np.random.default_rng(0)
    x, y, times = (axis.ravel() for axis in np.broadcast_arrays(*rng.random((2, 20)), np.linspace(0, 1, 32)[:, None]))
    table = tabulate(x, y, times, rng.normal(size=len(x)), None, False).table
    basis = Basis(table, NO_LINES)
    prior = first_prior(basis, np.arange(20), table.values)
    variances = np.full(prior.log_amplitudes.shape, 1e-4)
    variances[:, LOCAL] = 0.2
    variances[2, LOCAL], variances[2, KERNELS] = 1e-4, field_variance
    prior = prior.with_amplitudes(np.log(variances))
    settled = prior.with_white_noise(basis, np.linalg.inv(prior.covariance(basis).matrices()))
    assert least < settled.white - prior.white < most
