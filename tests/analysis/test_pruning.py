import numpy as np
import pytest
import torch

import ndmd_fast as nd


@pytest.mark.filterwarnings("ignore::ndmd_fast.FitWarning")
def test_prune_removes_exactly_the_fast_decaying_modes():
    data = nd.simulate.observe(nd.simulate.hot_spot(), cadence_seconds=960)
    recipe = nd.Recipe(start="random", npix=12, steps=0, width=8, blocks=1)
    result = nd.fit(data, fov_uas=120, modes=3, gains=False, recipe=recipe, progress=False)
    alpha, omega = torch.tensor([[-1.0, -40.0, -3.0], [5.0, 9.0, 20.0]], dtype=torch.float64)
    result.model.spectrum.assign(alpha, omega, torch.tensor([1, 0.3j, 0.5, 0.2], dtype=torch.complex128))
    fast = result.spectrum.isel(mode=result.spectrum["alpha"].values.argmin())

    pruned = nd.analysis.prune(result, npix=10)
    evolution = np.exp(complex(fast["alpha"] + 1j * fast["omega"]) * (result.times - result.times[0]))
    part = 2 * (result.modes(npix=10).sel(mode=fast["mode"]).values * evolution[:, None, None]).real
    assert pruned.attrs["dropped_modes"].tolist() == [fast["mode"]]
    np.testing.assert_allclose(result.movie(npix=10) - pruned, part, atol=1e-4 * abs(part).max())
    assert np.ptp(nd.analysis.prune(result, min_alpha=0).values, axis=0).max() == 0
    with pytest.raises(nd.InputError, match="min_alpha"):
        nd.analysis.prune(result, min_alpha=1)
