import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ndmd_fast as nd

USUAL = {"x": [1, 2], "y": [3, 4], "time": [0, 1], "value": [5, -6]}
NOON = np.array(["2024-01-01T12", "2024-01-02T12"], "M8[ns]")


@pytest.mark.parametrize(
    "time",
    [
        NOON.astype("M8[h]"),
        ["2024-01-01 12:00", "2024-01-02T13:00+01:00"],
        [datetime.datetime(2024, 1, day, 12) for day in (1, 2)],
        pd.Series(NOON).dt.tz_localize("UTC").dt.tz_convert("America/Lima"),
    ],
)
def test_datetimes_become_utc_nanoseconds(time):
    held = nd.Samples(**USUAL | {"time": time}).time
    assert held.dtype == NOON.dtype
    assert_array_equal(held, NOON)


def test_durations_become_hours():
    assert_array_equal(nd.Samples(**USUAL | {"time": NOON - NOON[0]}).time, [0, 24])


def test_a_table_of_times_and_stations_with_holes():
    values = np.ma.masked_equal([[1, 2], [-1, 4]], -1)
    with pytest.warns(UserWarning, match="dropped 1 of 4 rows"):
        data = nd.Samples(x=[10, 20], y=[0, 1], time=NOON[:, None], value=values, sigma=0.5)
    assert_array_equal([data.x, data.value, data.sigma], [[10, 20, 20], [1, 2, 4], [0.5] * 3])
    assert_array_equal(data.time, NOON[[0, 0, 1]])


def test_arrays_that_speak_only_dlpack():
    class Foreign:
        array = np.array([7.0, 8.0])
        __dlpack__, __dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    data = nd.Samples(**dict.fromkeys(USUAL, Foreign()))
    assert_array_equal([data.time, data.value], [[7, 8]] * 2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"x": [1, 2, 3]}, "x has shape"),
        ({"value": np.ones((2, 2))}, r"times\[:, None\]"),
        ({"y": [3, np.nan]}, "y must be finite"),
        ({"value": [1, np.inf]}, "value must be finite"),
        ({"value": [1j, 2]}, "complex"),
        ({"value": [np.nan, np.nan]}, "no readings"),
        ({"sigma": [1, -1]}, "sigma must be positive"),
        ({"y": [0, 120], "geographic": True}, "latitude"),
        ({"time": ["01/02/2024", "02/02/2024"]}, "time must hold numbers, or datetimes"),
        ({"time": np.array(["2024", "3000"], "M8[Y]")}, "1678 to 2261"),
        ({"time": np.array(["2024", "NaT"], "M8[s]")}, "time must be a date"),
    ],
)
def test_bad_arrays(changes, cause):
    with pytest.raises(nd.InputError, match=cause):
        nd.Samples(**USUAL | changes)


@pytest.mark.parametrize("changes", [{}, {"time": NOON, "sigma": [1, 2], "geographic": True, "units": "°C"}])
def test_a_dataset_keeps_everything(changes):
    data = nd.Samples(**USUAL | changes, name="warmth", history=("made up",))
    again = nd.Samples.from_dataset(data.to_dataset())
    for name, value in vars(data).items():
        assert_array_equal(getattr(again, name), value)
