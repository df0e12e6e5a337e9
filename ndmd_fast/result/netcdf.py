"""The result file: NetCDF-4, with a movie and the spectrum at the top for any CF reader, and the fit in groups.

A SHA-256 of the file follows its last byte, where HDF5 ignores it. It is checked before the file is parsed, since
HDF5 reads some kinds of damage without complaint. Tools that edit the file drop it, and the file stays readable.
"""

import hashlib
import io
import json
import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import h5netcdf
import numpy as np
import xarray as xr

from ndmd_fast.atomic import atomic_path
from ndmd_fast.errors import InputError
from ndmd_fast.inference.kriging.posterior import KrigedPosterior
from ndmd_fast.model import Channel, Domain, NeuralDMD, Posterior
from ndmd_fast.result.data_kinds import class_of, kind_of
from ndmd_fast.result.storage import describe_model, rebuild_model
from ndmd_fast.result.version2 import polarised_component
from ndmd_fast.training.recipes import Recipe
from ndmd_fast.version import __version__

if TYPE_CHECKING:
    from ndmd_fast.result.result import Result

FORMAT, FORMAT_VERSION = "ndmd_fast result", 3  # earlier ones lack optional parts, and see `version2`
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SEAL, _DIGEST_BYTES = b"ndmd_fast sha256", 32
_POSTERIORS = {"posterior": Posterior, "kriged_posterior": KrigedPosterior}
_POSTERIOR_DIMS = {
    "modes": ("draw", "row", "lattice_y", "lattice_x"),
    "omega": ("draw", "dynamic_mode"),
    "alpha": ("draw", "dynamic_mode"),
    "bumps": ("lattice_x", "bump_parameter"),
    "mixing": ("mixed_row", "row"),
    "unknown": ("time_and_share", "tick"),
}


def global_attrs(result: "Result") -> dict[str, str]:
    steps = [*result.provenance.get("data_history", ()), f"{result.provenance.get('created', '')} fitted by ndmd_fast"]
    return {
        "Conventions": "CF-1.9",
        "title": _storable(f"NeuralDMD reconstruction of {getattr(result.data, 'source', '') or result.domain.name}"),
        "source": f"ndmd_fast {__version__}",
        "history": _storable("\n".join(steps)),
    }


def _storable(text: str) -> str:
    """File names may hold bytes that are not UTF-8, and HDF5 text ends at a NUL."""
    return text.encode(errors="backslashreplace").decode().replace("\0", " ")


def to_bytes(groups: Mapping[str, xr.Dataset]) -> bytes:
    """Build the file in memory: HDF5 does not recover cleanly from a full disk, and a plain write does."""
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w", decode_vlen_strings=True) as file:
        for group, dataset in groups.items():
            encoding = {name: _encoding(each, name in dataset.dims) for name, each in dataset.variables.items()}
            # `to_netcdf` would ask a running Dask cluster for a lock on the buffer, which fails.
            dataset.dump_to_store(xr.backends.H5NetCDFStore(file, group, "w", lock=False), encoding=encoding)
    return buffer.getvalue()


def _encoding(variable: xr.Variable, is_axis: bool) -> dict[str, Any]:
    encoding: dict[str, Any] = {"_FillValue": None} if is_axis else {}
    if variable.dtype.kind == "U":
        encoding["dtype"] = "S1"  # fixed-width text can be compressed
    if variable.ndim and variable.size and variable.dtype.kind != "O":
        encoding |= {"zlib": True, "complevel": 1, "shuffle": True}
    return encoding


def write_bytes(path: str | os.PathLike[str], content: bytes, overwrite: bool) -> None:
    with atomic_path(path, overwrite=overwrite) as scratch:
        scratch.write_bytes(content)


def write_result(result: "Result", overview: xr.Dataset, path: str | os.PathLike[str], overwrite: bool) -> None:
    description, groups = _stored_form(result)
    description["data_kind"], description["rivals"], groups["data"] = kind_of(result.data), [], result.data.to_dataset()
    for number, rival in enumerate(result.rivals):  # they share the data
        about, own = _stored_form(rival)
        description["rivals"].append(about)
        groups |= {_rival_prefix(number) + name: group for name, group in own.items()}
    overview.attrs = global_attrs(result) | {"format": FORMAT, "format_version": np.int32(FORMAT_VERSION)}
    overview.attrs["fit"] = json.dumps(description, default=lambda value: value.tolist())
    content = to_bytes({"/": overview, **groups})
    write_bytes(path, content + _SEAL + hashlib.sha256(content).digest(), overwrite)


def _rival_prefix(number: int) -> str:
    return f"rival_{number + 1}_"


def _stored_form(result: "Result") -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """One fit without its data: a description fit for JSON, and groups of arrays."""
    description, groups = _stored_model("", result.model, result.domain, result.posterior)
    groups |= {"prediction": _split_complex(xr.DataArray(result.prediction)), "training": result.history}
    description["channels"] = {}
    for number, (name, channel) in enumerate(result.channels.items(), 1):
        description["channels"][name], own = _stored_model(f"channel_{number}_", *channel)
        groups |= own
    for name in ("gains", "gain_ratio"):
        if (gains := getattr(result, name)) is not None:
            groups[name] = _split_complex(gains.rename(time="gain_time"))  # groups inherit the top's "time"
    if result.leakage is not None:
        groups["leakage"] = _split_complex(result.leakage.to_dataarray("term"))
    groups |= {name: table for name in ("holdout", "noise") if (table := getattr(result, name)) is not None}
    return description | {
        "recipe": asdict(result.recipe),
        "chi2": result.chi2,
        "chi2_terms": result.chi2_terms,
        "warnings": result.warnings,
        "provenance": result.provenance,
        "groups": list(groups),
    }, groups


def _stored_model(
    prefix: str, model: NeuralDMD, domain: Domain, posterior: Posterior | KrigedPosterior | None
) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    architecture, weights = describe_model(model)
    groups = {"weights": xr.Dataset({dtype: (f"{dtype}_index", values) for dtype, values in weights.items()})}
    if isinstance(posterior, KrigedPosterior):
        groups["kriged_posterior"] = _unlabelled(
            {k: np.asarray(v) for k, v in vars(posterior).items() if v is not None}
        )
    elif posterior is not None:
        parts = {name: getattr(posterior, name) for name in _POSTERIOR_DIMS}
        draws = {name: (_POSTERIOR_DIMS[name], part.numpy()) for name, part in parts.items() if part is not None}
        groups["posterior"] = xr.Dataset(draws)
    return {"model": architecture, "domain": asdict(domain)}, {prefix + name: group for name, group in groups.items()}


def read_result(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a `Result`, with those of each rival in place of the rival."""
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the name") from None
    try:
        with file:
            _check_seal(file)
            return _parse(file)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # HDF5, xarray, JSON and torch each have their own ways to refuse
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: the result is damaged or cut short ({cause}); copy it again or refit") from error


def _check_seal(file: BinaryIO) -> None:
    if file.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
        raise InputError("this is not a result file, or its start is damaged; data files are opened by load")
    length = file.seek(max(file.seek(0, os.SEEK_END) - len(_SEAL) - _DIGEST_BYTES, 0))
    seal = file.read()
    file.seek(0)
    if seal.startswith(_SEAL) and seal != _SEAL + hashlib.sha256(file.read(length)).digest():
        raise InputError("the result is damaged, as its checksum does not match; copy it again or refit")


def _group(file: BinaryIO, name: str, decode_times: bool = True) -> xr.Dataset:
    file.seek(0)
    options: dict[str, Any] = {"engine": "h5netcdf", "decode_times": decode_times, "decode_timedelta": False}
    dataset = xr.load_dataset(file, group=name, **options).drop_encoding()
    texts = {key: values.astype(str) for key, values in dataset.variables.items() if values.dtype.kind == "O"}
    return dataset.assign(texts)


def _parse(file: BinaryIO) -> dict[str, Any]:
    fit = _description(file)
    data = class_of(fit["data_kind"]).from_dataset(_group(file, "data"))
    rivals = [_fields(file, about, _rival_prefix(number), data) for number, about in enumerate(fit.get("rivals", ()))]
    return _fields(file, fit, "", data) | {"rivals": rivals}


def _fields(file: BinaryIO, fit: Mapping[str, Any], prefix: str, data: Any) -> dict[str, Any]:
    def group(name: str, decode_times: bool = True) -> xr.Dataset:
        return _group(file, prefix + name, decode_times)

    def channel(about: Mapping[str, Any], start: str) -> Channel:
        drawn = (kind(**_arrays(group(start + name))) for name, kind in _POSTERIORS.items() if start + name in stored)
        domain = Domain(**{name: _as_tuples(value) for name, value in about["domain"].items()})
        return Channel(rebuild_model(about["model"], _arrays(group(f"{start}weights"))), domain, next(drawn, None))

    def gains(name: str) -> xr.DataArray | None:
        return _join_complex(group(name, False)).rename(gain_time="time").rename(name) if name in stored else None

    stored, leakage = fit["groups"], None
    total, further = channel(fit, ""), enumerate(fit.get("channels", {}).items(), 1)
    channels = {name: channel(about, f"channel_{number}_") for number, (name, about) in further}
    if "polarisation" in stored:
        channels = {name: polarised_component(group("polarisation"), total, name) for name in "QU"}
    if "leakage" in stored:
        leakage = _join_complex(group("leakage")).to_dataset("term")
        leakage = leakage.assign({name: leakage[name].real for name in ("right_error", "left_error")})
    return total._asdict() | {
        "data": data,
        "prediction": _join_complex(group("prediction")).values,
        "chi2": fit["chi2"],
        "chi2_terms": fit["chi2_terms"],
        "gains": gains("gains"),
        "gain_ratio": gains("gain_ratio"),
        "leakage": leakage,
        "holdout": group("holdout") if "holdout" in stored else None,
        "noise": group("noise") if "noise" in stored else None,
        "channels": channels,
        "history": group("training"),
        "warnings": tuple(fit["warnings"]),
        "recipe": Recipe(**fit["recipe"]),
        "provenance": fit["provenance"],
    }


def _description(file: BinaryIO) -> dict[str, Any]:
    with h5netcdf.File(file, "r") as root:
        attrs = dict(root.attrs)
    if attrs.get("format") != FORMAT:
        raise InputError("this is not a result that ndmd_fast saved; data files are opened by load")
    if (version := int(attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"the result has format version {version}, which is newer than the {FORMAT_VERSION} that "
            f"ndmd_fast {__version__} reads; upgrade ndmd_fast"
        )
    return json.loads(attrs["fit"])


def _arrays(dataset: xr.Dataset) -> dict[str, Any]:
    return {str(name): variable.values for name, variable in dataset.variables.items()}


def _unlabelled(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    return xr.Dataset({name: ([f"{name}_{k}" for k in range(array.ndim)], array) for name, array in arrays.items()})


def _split_complex(array: xr.DataArray) -> xr.Dataset:
    parts = {"real": array.real} | ({"imag": array.imag} if array.dtype.kind == "c" else {})
    return xr.Dataset(parts, attrs=array.attrs)


def _join_complex(parts: xr.Dataset) -> xr.DataArray:
    values = parts["real"].values + 1j * parts["imag"].values if "imag" in parts else parts["real"].values
    return xr.DataArray(values, parts.coords, parts["real"].dims, attrs=parts.attrs)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
