"""Station gains as a result shows them."""

import numpy as np
import xarray as xr

from ndmd_fast.data import Visibilities
from ndmd_fast.model import Domain
from ndmd_fast.result.labels import time_coordinate


def gain_table(data: Visibilities, domain: Domain, gains: np.ndarray) -> xr.DataArray:
    index, present = data.index, np.zeros(gains.shape, bool)
    present[index.frame, index.station1] = present[index.frame, index.station2] = True
    return xr.DataArray(
        np.where(present, gains, complex(np.nan, np.nan)),
        {"time": time_coordinate(domain, index.times), "station": np.array(index.stations)},
        ("time", "station"),
        name="gains",
        attrs={"long_name": "complex station gain"},
    )
