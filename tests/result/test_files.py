import dataclasses
import errno
import json
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
import xarray as xr
from small_fits import lattice_model, map_result, sky_result, with_posterior

import ndmd_fast as nd


def weather(**domain):
    values = torch.randn(3, 4, 6, generator=torch.Generator().manual_seed(0))
    return with_posterior(map_result(lattice_model(values, [3.0]), value_offset=7.0, **domain))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    with_posterior(sky_result()).save(path)
    return path


def assert_same(found, expected):
    for name in ("domain", "chi2", "chi2_terms", "warnings", "recipe", "provenance"):
        assert getattr(found, name) == getattr(expected, name), name
    for name in ("spectrum", "history", "gains", "holdout"):
        assert getattr(found, name) is getattr(expected, name) or getattr(found, name).identical(
            getattr(expected, name)
        )
    assert found.movie().identical(expected.movie()) and found.std().identical(expected.std())
    assert found.data.to_dataset().identical(expected.data.to_dataset())
    np.testing.assert_array_equal(found.prediction, expected.prediction)


def test_a_fit_of_visibilities_comes_back_whole(saved):
    result = with_posterior(sky_result())
    assert_same(nd.open_result(saved), result)
    assert_same(pickle.loads(pickle.dumps(result)), result)  # as between the processes of a survey


def test_a_fit_of_samples_comes_back_whole_and_is_plain_netcdf(tmp_path):
    holdout = xr.Dataset({"error": ("site", [0.5, np.nan])}, {"site": ["Zürich", "B"]}, {"rmse": 0.5})
    result = dataclasses.replace(weather(), holdout=holdout, provenance={"data_history": ["read caf\udce9.csv"]})
    result.save(tmp_path / "fit.nc")
    assert_same(nd.open_result(tmp_path / "fit.nc"), result)
    pytest.importorskip("netCDF4")
    overview = xr.load_dataset(tmp_path / "fit.nc", engine="netcdf4")
    assert overview["movie"].equals(result.movie()) and overview["omega"].equals(result.spectrum["omega"])


def test_an_exported_movie_follows_the_cf_conventions(tmp_path):
    result, times = weather(), np.array(["2020-03-02T00:30", "2020-03-01T06:00", "2020-03-01T09:00"], "M8[ns]")
    result.export_movie(tmp_path / "movie.nc", times, x=[-170, -165], y=[55, 45], std=True)
    dataset = xr.load_dataset(tmp_path / "movie.nc")
    assert dataset["wind_speed"].equals(result.movie(np.sort(times), x=[-170, -165], y=[55, 45]))
    assert dataset["wind_speed"].attrs == {
        "long_name": "wind speed",
        "units": "m/s",
        "ancillary_variables": "wind_speed_std",
    }
    assert dataset.attrs["Conventions"].startswith("CF-") and dataset["time"].attrs["standard_name"] == "time"
    assert [dataset[axis].attrs["units"] for axis in "xy"] == ["degrees_east", "degrees_north"]
    assert not any("_FillValue" in dataset[axis].encoding for axis in dataset.dims)


@pytest.mark.parametrize(("name", "stored"), [("T/°C", "T_C"), ("x", "value_x"), ("2t", "value_2t"), ("温度", "value")])
def test_any_name_of_a_field_can_be_stored(name, stored, tmp_path):
    weather(name=name).export_movie(tmp_path / "movie.nc")
    assert xr.load_dataset(tmp_path / "movie.nc")[stored].attrs["long_name"] == name


@pytest.mark.filterwarnings("ignore")
def test_ehtim_opens_a_single_frame_the_right_way_up(tmp_path):
    ehtim = pytest.importorskip("ehtim")
    values = torch.zeros(1, 16, 16)
    values[0, 2, 5] = 1
    result = dataclasses.replace(sky_result(), model=lattice_model(values))
    axis = result.movie(npix=16)["x"].values
    result.export_movie(tmp_path / "still.h5", 13.0, x=axis[::-1], y=axis)
    image = ehtim.movie.load_hdf5(str(tmp_path / "still.h5")).get_image(13.0)
    np.testing.assert_allclose(image.centroid() / ehtim.RADPERUAS, [25, 55], atol=0.01)


def test_an_export_that_the_format_cannot_hold_is_refused(tmp_path):
    for result, name, grid, message in [
        (weather(), "movie.h5", {}, "only a movie of the sky"),
        (weather(), "movie.gif", {}, "must end in"),
        (sky_result(), "movie.h5", {"x": [0, 10], "y": [0, 10]}, "centred on the origin"),
    ]:
        with pytest.raises(nd.InputError, match=message):
            result.export_movie(tmp_path / name, **grid)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("method", ["save", "export_movie"])
def test_an_earlier_file_survives_unless_it_is_replaced_whole(method, tmp_path, monkeypatch):
    path, write = tmp_path / "fit.nc", getattr(weather(), method)
    path.write_text("earlier")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(path)

    def fill_disk(file, content):
        file.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(Path, "write_bytes", fill_disk)
        write(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"
    write(path, overwrite=True)
    assert h5py.is_hdf5(path)


def test_damage_anywhere_is_noticed(saved, tmp_path):
    content, path = saved.read_bytes(), tmp_path / "damaged.nc"
    for place in np.random.default_rng(0).integers(len(content) - 48, size=40):
        flipped = content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :]
        for damaged in (flipped, content[:place], b""):
            path.write_bytes(damaged)
            with pytest.raises(nd.InputError, match=r"damaged\.nc: .*damaged"):
                nd.open_result(path)


@pytest.mark.parametrize(
    "sizes", [{"kind": "lattice", "rows": 3, "ny": 10**4, "nx": 10**5}, {"kind": "network", "rows": 3, "blocks": 10**9}]
)
def test_a_model_larger_than_its_weights_is_not_built(saved, tmp_path, sizes):
    path = tmp_path / "huge.nc"
    path.write_bytes(saved.read_bytes()[:-48])
    with h5py.File(path, "r+") as file:
        fit = json.loads(file.attrs["fit"])
        fit["model"]["modes"] = sizes
        file.attrs["fit"] = json.dumps(fit)
    with pytest.raises(nd.InputError, match="larger than its weights"):
        nd.open_result(path)


def test_a_newer_format_asks_for_an_upgrade(saved, tmp_path):
    path = tmp_path / "newer.nc"
    path.write_bytes(saved.read_bytes())
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(nd.InputError, match=r"format version 4, which is newer.*upgrade"):
        nd.open_result(path)


def test_other_files_are_not_taken_for_results(tmp_path):
    weather().export_movie(tmp_path / "movie.nc")
    for name, message in [("movie.nc", "not a result"), ("absent.nc", "cannot be read"), ("", "cannot be read")]:
        with pytest.raises(nd.InputError, match=message):
            nd.open_result(tmp_path / name)
