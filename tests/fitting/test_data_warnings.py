"""What was said of the data as they were read reaches the result, which is all that a later reader sees."""

import warnings

import pandas as pd
import pytest
from small_fields import sensors
from small_fits import observation, quiet_fit

import ndmd_fast as nd


def test_they_survive_filters_joining_and_saving_and_are_not_raised_again(tmp_path):
    data = sensors()
    table = pd.DataFrame({"lon": data.x, "lat": data.y, "time": data.time, "wind": data.value})
    assert nd.load(table).warnings == ()
    table.loc[200, "wind"] = -9999
    with warnings.catch_warnings(action="ignore"):
        late = nd.load(table[144:])
    with warnings.catch_warnings(action="error"):
        result = nd.fit([table[:144], late], progress=False)
    result.save(tmp_path / "fit.nc")
    opened = nd.open_result(tmp_path / "fit.nc")
    assert "9999" in opened.warnings[0] and opened.warnings == opened.data.warnings == late.warnings
    assert "9999" in opened._repr_html_()


def test_a_loss_of_coherence_reaches_the_result_through_later_steps():
    with pytest.warns(UserWarning, match="averaging lost") as said:
        data = observation(gains=True).average(1440)
    assert str(said[0].message) in quiet_fit(data.inflate_sigma(0.1).select(uv_min=1e8)).warnings
