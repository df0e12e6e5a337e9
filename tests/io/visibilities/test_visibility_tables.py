import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ndmd_fast as nd

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def load(tmp_path, columns, **options):
    usual = {"ant1": "A", "ant2": "B", "u": 1e9, "v": 2e9, "real": [1, 2], "imag": 0, "sigma": 0.1}
    pd.DataFrame(usual | columns).to_csv(tmp_path / "vis.csv", index=False)
    return nd.load(tmp_path / "vis.csv", frequency_hz=230e9, **options)


@pytest.mark.parametrize(
    "columns",
    [
        {"time": [59000.75, 59001.25]},
        {"MJD": [59000.75, 59001.25]},
        {"time (JD)": [2459001.25, 2459001.75]},
        {"time (s)": [59000.75 * 86400, 59001.25 * 86400]},
        {"time": ["2020-05-31T18:00", "2020-06-01 06:00:00"]},
        {"mjd": [59000, 59001], "time": [18, 6]},
        {"mjd": [59000, 59001], "time": ["18:00", "06:00"]},
    ],
)
def test_times_that_hold_their_day(tmp_path, columns):
    data = load(tmp_path, columns)
    assert_allclose([data.mjd, *data.time], [59000, 18, 30], rtol=1e-9)


def test_hours_over_years_stay_hours(tmp_path):
    assert_allclose(load(tmp_path, {"time": [3, 59000]}).time, [3, 59000])


@pytest.mark.parametrize("flags", [[0, 1], [False, True], ["", "RFI"], ["no", "yes"], [0, -4]])
def test_flagged_rows_may_hold_anything(tmp_path, flags):
    assert list(load(tmp_path, {"time": 1, "Flag": flags, "real": [1, "rubbish"]}).vis) == [1]


def test_a_column_of_sources(tmp_path):
    with pytest.raises(nd.InputError, match="ALPHA, BETA, with target="):
        load(tmp_path, {"time": 1, "source": ["ALPHA", "BETA"]})
    data = load(tmp_path, {"time": 1, "source": ["ALPHA", "BETA"]}, target="beta")
    assert (data.source, list(data.vis)) == ("BETA", [2])
