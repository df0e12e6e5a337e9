"""A result takes no notice of `torch.set_default_device`."""

import pytest
import torch
import xarray as xr
from small_fields import START, sensor_result
from small_fits import sky_result, with_posterior
from small_jets import still_result

import ndmd_fast as nd
from ndmd_fast import analysis, report


@pytest.mark.parametrize("make", [sensor_result, still_result, lambda: with_posterior(sky_result())])
def test_the_callers_default_device_stays_out_of_a_result(make, tmp_path):
    def evaluations(result):
        time = result.times[0]
        found = [method(time, npix=8) for method in (result.movie, result.std, result.sample_movies)]
        found += [result.modes(8), result.spectrum, analysis.prune(result, time, npix=8)]
        return found if result.domain.kind == "sky" else [*found, result.predict(x=175, y=45, time=START)]

    result = make()
    expected = evaluations(result)
    torch.set_default_device("meta")
    try:
        result.save(tmp_path / "result.nc")
        opened = nd.open_result(tmp_path / "result.nc")
        found = evaluations(opened)
        opened.export_movie(tmp_path / ("movie.fits" if result.domain.kind == "sky" else "movie.nc"), npix=8, std=True)
        if make is sensor_result:
            report.write_summary(opened, tmp_path / "summary.png", npix=8)
        assert torch.empty(0).is_meta
    finally:
        torch.set_default_device(None)
    for pair in zip(found, expected, strict=True):
        xr.testing.assert_equal(*pair)
