"""Small UVFITS files with known contents, laid out as different programs lay them out."""

import numpy as np
from astropy.io import fits

REFERENCE_HZ = 8e9
JD = 2_460_000.5
NAMES = ("BR", "FD", "HN")
FIRST, SECOND = np.array([1, 1, 2, 1, 1, 2]), np.array([2, 3, 3, 2, 3, 3])
HOURS = np.repeat([23.5, 24.5], 3)
U_SECONDS, V_SECONDS = np.linspace(0.001, 0.02, 6), np.linspace(-0.013, 0.007, 6)
VIS = np.arange(1, 7) * (1 + 0.5j)


def table(name, version=1, **columns):
    """A binary table; underscores in names stand for spaces."""
    arrays = {key.replace("_", " "): np.asarray(values) for key, values in columns.items()}
    rows = np.rec.fromarrays(list(arrays.values()), dtype=[(key, a.dtype, a.shape[1:]) for key, a in arrays.items()])
    return fits.BinTableHDU(rows, name=name, ver=version)


def antennas(names=NAMES, numbers=(1, 2, 3), version=1, **columns):
    return table("AIPS AN", version, ANNAME=names, NOSTA=numbers, **columns)


def cells(ifs=1, channels=1, products=2):
    """(group, IF, channel, product, [real, imaginary, weight]), with VIS and weight 2 in every cell."""
    values = np.stack([VIS.real, VIS.imag, np.full(6, 2.0)], axis=1)
    return np.broadcast_to(values[:, None, None, None], (6, ifs, channels, products, 3)).copy()


def parameters(**changes):
    """(label, values) pairs. A change of None removes one, and a list of pairs replaces it."""
    usual = {"UU": U_SECONDS, "VV": V_SECONDS, "WW": np.zeros(6), "BASELINE": 256 * FIRST + SECOND}
    usual["DATE"] = [("DATE", np.full(6, JD)), ("DATE", HOURS / 24)]
    pairs = []
    for label, values in (usual | changes).items():
        pairs += [] if values is None else values if isinstance(values, list) else [(label, values)]
    return pairs


def write(
    path, data=None, pairs=None, tables=None, *, stokes=(-1, -1), order=(1, 2, 3), cards=None, dtype=">f4", history=()
):
    """`order` permutes the IF, FREQ and STOKES axes in the file. Parameters and data are stored as given, unscaled."""
    data, pairs = cells() if data is None else data, pairs or parameters()
    axes = {1: ("IF", 1, 1), 2: ("FREQ", REFERENCE_HZ, 1e6), 3: ("STOKES", *stokes), 4: ("COMPLEX", 1, 1)}
    described = [(*axes[axis], data.shape[axis]) for axis in (4, *order[::-1])]
    described += [("RA", 187.7, 1, 1), ("DEC", 12.4, 1, 1)]
    bits = np.dtype(dtype).itemsize * (-8 if np.dtype(dtype).kind == "f" else 8)
    header = {"SIMPLE": True, "BITPIX": bits, "NAXIS": 7, "NAXIS1": 0}
    header |= {f"NAXIS{number}": axis[3] for number, axis in enumerate(described, 2)}
    header |= {"EXTEND": True, "GROUPS": True, "PCOUNT": len(pairs), "GCOUNT": len(data), "OBJECT": "3C274"}
    for number, (name, value, step, _) in enumerate(described, 2):
        header |= {f"CTYPE{number}": name, f"CRVAL{number}": value, f"CDELT{number}": step, f"CRPIX{number}": 1}
    header |= {f"PTYPE{number}": label for number, (label, _) in enumerate(pairs, 1)} | (cards or {})
    groups = np.column_stack([*(values for _, values in pairs), data.transpose(0, *order, 4).reshape(len(data), -1)])
    body = groups.astype(dtype).tobytes()
    extensions = path.with_suffix(".tables")
    fits.HDUList([fits.PrimaryHDU(), *([antennas()] if tables is None else tables)]).writeto(extensions, overwrite=True)
    text = fits.Header([*header.items(), *(("HISTORY", line) for line in history)]).tostring().encode()
    path.write_bytes(text + body + bytes(-len(body) % 2880) + extensions.read_bytes()[2880:])
    return path
