"""Units and time zones, within a table and across the files of a list."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ndmd_fast as nd

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def table(*lines):
    return pd.read_csv(io.StringIO("\n".join(lines)))


@pytest.mark.parametrize(
    ("names", "row"),
    [
        ("x (km),y (km),time (h),h (mm),h_err (cm)", "1.005,0.3048,0.1,2500,10"),
        ("X (KM),Y (FT),TIME (MIN),H (M),H_ERR (%)", "1.005,1000,6,2.5,4"),
        ("x_km,y_m,t_ms,h (mm),h_err_m", "1.005,304.8,360000,2500,0.1"),
        ("x,y,time,h,h_err", "kilometres,feet,hours,metres,± mm\n1.005,1000,0.1,2.5,100"),
    ],
)
def test_files_are_joined_in_the_units_of_the_first(names, row):
    data = nd.load([table("x (m),y (m),time (s),h (m),h_err (mm)", "1005,304.8,0,1,100"), table(names, row)])
    assert_array_equal([data.x, data.y, data.time], [[1005, 1005], [304.8, 304.8], [0, 360]])
    assert_allclose([data.value, data.sigma], [[1, 2.5], [0.1, 0.1]])
    assert (data.x_name, data.time_units, data.units) == ("x (m)", "s", "m")


def test_temperatures_have_an_offset_but_their_errors_do_not():
    data = nd.load([table("x,y,t,temp (°C),err (K)", "0,1,0,20,0.5"), table("x,y,t,temp (degF),err", "0,1,1,50,1.8")])
    assert_allclose([data.value, data.sigma], [[20, 10], [0.5, 1]])


@pytest.mark.parametrize(
    ("names", "options", "cause"),
    [
        ("x (px),y,time (s),h (m)", {}, "'px', cannot be converted to 'm'"),
        ("x,y,time (days since 2001-01-01),h", {}, "time in file 2"),
        ("x,y,time,h (kg)", {}, "'kg', cannot be converted"),
        ("x,y,time (h),h", {"start": 0}, "start= and end= cannot serve"),
    ],
)
def test_units_that_do_not_agree(names, options, cause):
    with pytest.raises(nd.InputError, match=cause):
        nd.load([table("x (m),y,time (s),h (m)", "1,2,0,1"), table(names, "1,2,1,2")], **options)


def test_an_error_in_per_cent_needs_the_values_units():
    humid = table("x,y,t,rh,rh_err (%)", "1,2,0,50,2")
    with pytest.raises(nd.InputError, match="units="):
        nd.load(humid)
    assert nd.load(humid, units="%").sigma[0] == 2


@pytest.mark.parametrize(
    ("names", "row"),
    [
        ("lon (rad),lat (radians)", f"{-np.pi / 3},{-np.pi / 6}"),
        ("lon (°W),lat (deg S)", "60,30"),
        ("lon (°W),lat (°S)", "-60,-30"),
        ("lon (degrees),lat (DEGREES)", "-60,-30"),
    ],
)
def test_angles_come_out_in_degrees_east_and_north(names, row):
    data = nd.load(table(f"{names},t,v", f"{row},0,1"))
    assert_allclose([data.x, data.y], [[-60], [-30]])


def test_the_components_of_a_speed():
    for names, row in (("u (m/s),v (km/h)", "3,14.4"), ("u (zonal),v (meridional)", "3,4")):
        assert nd.load(table(f"x,y,t,{names}", f"1,2,0,{row}"), speed=True).value[0] == pytest.approx(5)


def test_an_ending_that_is_no_unit():
    assert nd.load(table("x,y,t,temp_min,err (K)", "1,2,0,280,0.5")).sigma[0] == 0.5


def test_a_section_keeps_its_two_scales():
    assert nd.load(table("x (km),depth (m),t,v", "1,20,0,1"), y="depth").y[0] == 20


def test_a_list_of_sites_with_a_row_of_units():
    data = nd.load(table("station,t,v", "A,0,1"), sites=table("station,x,y", ",km,m", "A,2,500"))
    assert (data.x[0], data.y[0], data.x_name) == (2, 0.5, "x (km)")


@pytest.mark.parametrize(
    ("name", "zones"),
    [
        ("tz_cd", ("CST", "CST")),
        ("Time Zone", ("America/Chicago", "Asia/Shanghai")),
        ("utc_offset", (-6, 8)),
        ("zone", ("UTC-06:00", "GMT+8")),
    ],
)
def test_a_column_of_zones(name, zones):
    rows = f"-88,42,2024-01-01 06:00,{zones[0]},1", f"116,40,2024-01-01 20:00,{zones[1]},2"
    data = nd.load(table(f"lon,lat,time,{name},temp", *rows), start="2024-01-01T12:00", end="2024-01-01T12:00")
    assert_array_equal(data.time, [np.datetime64("2024-01-01T12:00")] * 2)


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("time", "2024-01-01T07:00-05:00"),
        ("datetime_utc", "2024-01-01 12:00"),
        ("timestamp", "1704110400"),
        ("time (UTC+5:30)", "2024-01-01 17:30"),
        ("time (EST)", "2024-01-01 07:00"),
    ],
)
def test_a_zone_with_the_time_comes_before_the_stations(name, time):
    assert nd.load(table(f"x,y,{name},tz,v", f"1,2,{time},Asia/Tokyo,1")).time[0] == np.datetime64("2024-01-01T12")


def test_what_a_column_of_zones_leaves_alone():
    noon = np.datetime64("2024-01-01T12")
    aware = table("x,y,tz,v", "1,2,Asia/Tokyo,1").assign(time=pd.Timestamp(noon, tz="UTC").tz_convert("Asia/Tokyo"))
    assert nd.load(aware).time[0] == nd.load(table("x,y,time,zone,value", f"1,2,{noon},12,1")).time[0] == noon
    assert nd.load(table("x,y,date,tz,v", "1,2,2024-01-01,EST,1")).time[0] == np.datetime64("2024-01-01")


@pytest.mark.parametrize(("zone", "cause"), [("CST", "could be several"), ("Europe/Vienna", "skips an hour")])
def test_zones_that_cannot_be_applied(zone, cause):
    with pytest.raises(nd.InputError, match=f"column 'tz'.*{cause}"):
        nd.load(table("x,y,time,tz,v", f"1,2,2021-03-28 02:30,{zone},1"))


def local_record(zone, start, periods=96, freq="h"):
    true = pd.date_range(start, periods=periods, freq=freq, tz=zone).repeat(2)
    return pd.DataFrame({"time": true.tz_localize(None), "x": [1, 2] * periods, "y": 1, "v": np.arange(2 * periods)})


@pytest.mark.parametrize(
    ("zone", "start", "periods", "freq"),
    [
        ("Europe/Vienna", "2021-10-29", 96, "h"),
        ("Europe/London", "2021-03-26", 96, "h"),
        ("America/Denver", "2021-11-06", 300, "10min"),
        ("Australia/Sydney", "2020-01-01", 15000, "h"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_clocks_that_change_are_made_steady(zone, start, periods, freq, order):
    with pytest.warns(UserWarning, match="winter time"):
        data = nd.load(local_record(zone, start, periods, freq)[::order])
    assert set(np.diff(data.time[data.x == 1][::order])) == {
        pd.tseries.frequencies.to_offset(freq).nanos * np.timedelta64(1, "ns")
    }


def test_and_so_they_are_across_files_and_in_dry_weather():
    record = local_record("Europe/Vienna", "2021-10-29").assign(v=0.0)
    with pytest.warns(UserWarning, match="winter time"):
        data = nd.load([record[:48], record[48:]])
    assert_array_equal(data.time, pd.date_range("2021-10-28 23:00", periods=96, freq="h").repeat(2))
    utc = nd.load(record.assign(tz="Europe/Vienna")).time
    assert_array_equal(utc, pd.date_range("2021-10-28 22:00", periods=96, freq="h").repeat(2))


def test_other_gaps_are_no_change_of_clocks():
    steady = local_record("UTC", "2021-03-26")
    gaps = steady[steady["time"].dt.hour != 2], steady[steady["time"] != "2021-03-28 14:00"]
    stated = steady[steady["time"] != "2021-03-28 02:00"].rename(columns={"time": "time (UTC)"})
    for record in (steady, *gaps, stated):
        assert_array_equal(nd.load(record).time, record.iloc[:, 0])
