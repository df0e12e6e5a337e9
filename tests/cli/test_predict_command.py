"""`ndmd predict`."""

from pathlib import Path

import pandas as pd
import pytest
from small_fields import HOURS, sensor_result, sensors

import ndmd_fast as nd


def test_places_with_times_keep_their_own_columns(ndmd, files):
    Path("at.csv").write_text(
        "name;lat;lon;date;value\n=SUM(A1);45,5;-175;2020-03-01 05:00;1\n007;44;178;2020-03-01 14:30;2\n"
    )
    assert ndmd("predict", files / "map.nc", "at.csv", "-o", "out.csv", "--coverage", 0.5).status == 0
    table = pd.read_csv("out.csv", dtype={"name": str})
    assert list(table) == ["name", "lat", "lon", "date", "value_given", "value", "std", "low", "high"]
    assert list(table["name"]) == ["'=SUM(A1)", "007"]
    assert list(table["lon"]) == [-175, 178]
    when = ["2020-03-01T05:00", "2020-03-01T14:30"]
    for name, values in sensor_result().predict(x=[-175, 178], y=[45.5, 44], time=when, coverage=0.5).items():
        assert table[name].to_numpy() == pytest.approx(values.values)
    assert ndmd("predict", files / "map.nc", "at.csv", "-o", "out.csv").refused("exists", "--overwrite")


def test_places_and_times_are_brought_to_the_fits_units(ndmd):
    data = sensors()
    rows = {"x (m)": 1e3 * (data.x % 360), "y (m)": 1e3 * data.y, "time (h)": HOURS.repeat(24), "wind": data.value}
    (result := nd.fit(rows, progress=False)).save("plane.nc")
    Path("at.csv").write_text("name,x,y,time\n,km,km,s\nfarm,175,45.5,9000\n")
    assert ndmd("predict", "plane.nc", "at.csv", "-o", "out.csv").status == 0
    expected = result.predict(x=175e3, y=45.5e3, time=2.5)["value"].values
    assert pd.read_csv("out.csv")["value"].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize(("flags", "times"), [((), len(HOURS)), (("--times", "2020-03-02", "2020-03-03"), 2)])
def test_places_alone_are_given_every_time(ndmd, files, flags, times):
    Path("at.csv").write_text("longitude,latitude\n175,45\n-178,47\n")
    assert ndmd("predict", files / "map.nc", "at.csv", "-o", "out.csv", *flags).status == 0
    table = pd.read_csv("out.csv")
    assert len(table.drop_duplicates(["longitude", "time"])) == len(table) == 2 * times


@pytest.mark.parametrize(
    ("text", "phrases"),
    [
        ("a,b\n175,45\n", ("at.csv", "--x and --y")),
        ("lon,lat\n175,45\n176,\n", ("at.csv", "line 3 has no position")),
        ("lon,lat,time\n175,45,3\n", ("give dates",)),
    ],
)
def test_bad_tables_are_refused(ndmd, files, text, phrases):
    Path("at.csv").write_text(text)
    assert ndmd("predict", files / "map.nc", "at.csv", "-o", "out.csv").refused(*phrases)
    assert not Path("out.csv").exists()
