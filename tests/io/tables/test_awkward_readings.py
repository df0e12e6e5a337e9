"""Tables that hold something else than one reading a row, or say it in their own way."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ndmd_fast as nd
from ndmd_fast.io.tables.angles import degrees_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def write(tmp_path):
    def write_lines(*lines):
        (path := tmp_path / f"{len(list(tmp_path.iterdir()))}.csv").write_text("\n".join(lines), encoding="utf-8")
        return path

    return write_lines


def years(data):
    return (data.time.astype("M8[Y]").astype(int) + 1970).tolist()


@pytest.mark.parametrize("full", [[1966, 1971], [1961, 1964], [1945, 1950, 1955], [1955, 1980, 2005, 2024]])
@pytest.mark.parametrize("form", ["year,month,day:{},1,13", "date:13/01/{}", "date:13-Jan-{}"])
def test_two_digit_years_make_one_record(write, full, form):
    names, cells = form.split(":")
    path = write(f"x,y,v,{names}", *(f"1,2,3,{cells.format(str(year)[2:])}" for year in full))
    with pytest.warns(UserWarning, match=f"two-digit years.* {full[0]} to {full[-1]}"):
        assert years(nd.load(path)) == full


def test_the_usual_two_digit_years_need_no_word(write):
    assert years(nd.load(write("x,y,v,date", "1,2,3,13/01/70", "1,2,3,13/01/24"))) == [1970, 2024]
    assert years(nd.load(write("x,y,v,date", "1,2,3,13/01/1700", "1,2,3,13/01/2060"))) == [1700, 2060]


@pytest.mark.parametrize(
    "name", ["pollutant", "Analyte", "ParameterName", "variable_code", "depth (m)", "SensorHeight"]
)
def test_several_quantities_or_depths_in_one_column(write, name):
    path = write(f"x,y,time,{name},value", "1,2,0,5,10", "1,2,0,20,600", "3,4,0,5,11", "3,4,0,20,650")
    with pytest.raises(nd.InputError, match="choose one with where="):
        nd.load(path, covariates=[])
    assert list(nd.load(path, where={name: 20}).value) == [600, 650]


def test_wells_that_each_have_one_depth_are_one_field(write):
    assert len(nd.load(write("x,y,time,depth,value", "1,2,0,5,10", "3,4,0,20,11"))) == 2


def test_an_unknown_label_that_tells_rows_apart_is_named(write):
    with pytest.warns(UserWarning, match="differ in 'Stoff'"):
        nd.load(write("x,y,time,Stoff,value", "1,2,0,NO2,10", "1,2,0,CO,600"))


def test_a_column_of_units(write):
    assert nd.load(write("x,y,time,value,unit", "1,2,0,1,µg/m³", "1,2,1,2,ug/m3")).units == "µg/m³"
    mixed = write("x,y,time,conc,Units", "1,2,0,1,mg/l", "1,2,1,900,ug/l")
    with pytest.raises(nd.InputError, match="mixes several units"):
        nd.load(mixed)
    assert nd.load(mixed, units="ppm").units == "ppm"


def test_repeated_rows_count_once(write):
    rows = ["A,1,2,0,5", "A,1,2,1,6", "B,1,2,1,6", "C,3,4,0,5"]
    with pytest.warns(UserWarning, match="2 with a copy of an earlier row"):
        assert list(nd.load(write("station,x,y,time,v", *rows, *rows[1::2])).value) == [5, 6, 6, 5]
    assert len(nd.load(write("x,y,time,v", *(f"1,2,0,{value}" for value in (4, 5, 5, 6, 7))))) == 5  # replicates
    with pytest.warns(UserWarning, match="1 readings that an earlier file holds too"):
        assert len(nd.load([write("x,y,time,v", "1,2,0,5", "1,2,1,6"), write("x,y,time,v", "1,2,1,6", "1,2,2,7")])) == 3


@pytest.mark.parametrize("name", ["wind_direction", "WindDir", "WDIR (degT)", "Windrichtung", "phi (°)"])
def test_directions(write, name):
    with pytest.warns(UserWarning, match="looks like a direction"):
        nd.load(write(f"x,y,time,{name}", "1,2,0,355", "1,2,1,4"))


@pytest.mark.parametrize("name", ["dir_radiation (W/m2)", "temp (°)"])
def test_what_only_sounds_like_a_direction(write, name):
    assert len(nd.load(write(f"x,y,time,{name}", "1,2,0,35", "1,2,1,4"))) == 2


@pytest.mark.parametrize(
    "text",
    [
        *("47°30'36S", "47° 30′ 36″ S", "-47°30.6'", "47d30'36\"s", "47d30m36sS", "-47d30m36s", "47d30m36S"),
        *("47:30:36 S", "-47 30 36", "S47 30,6", "47S30.6", "47-30-36S", "47 deg 30 min 36 sec South", "47.51 S"),
    ],
)
def test_angles_as_typed(text):
    assert degrees_of(text) == pytest.approx(-47.51)


@pytest.mark.parametrize("text", ["47°75'N", "-47°30'S", "47D30M36S", "47.5°30'", "north", "7°30'O"])
def test_what_is_no_angle_or_two(text):
    assert np.isnan(degrees_of(text))


def test_degrees_and_minutes_are_no_exponent(write):
    data = nd.load(write("lat,lon,time,v", "48d06,-0°30',0,1", "4.81e1,3d01,0,2"))
    assert_allclose([data.y, data.x], [[48.1, 48.1], [-0.5, 3 + 1 / 60]])


@pytest.mark.parametrize("dates", ["2024-01-13,2025-01-14", "1/13/24,1/14/25", "2024,2025"])
def test_a_column_for_each_date(write, dates):
    data = nd.load(write(f",Lat,Lon,{dates}", "A,50,7,1,2", "B,51,8,3,4"))
    assert (list(data.value), list(data.x)) == ([1, 2, 3, 4], [7, 7, 8, 8])
    assert (years(data) if data.time.dtype.kind == "M" else list(data.time)) == [2024, 2025] * 2


def test_a_column_for_each_station_by_its_code(write):
    sites = write("Station,Code,Lat,Lon", "Valentia,VAL,51d56'N,10d15'W", "Birr,BIR,53d05'N,7d53'W")
    data = nd.load(write("date,BIR,VAL", "2024-01-13,1,2"), sites=sites)
    assert_allclose([data.x, data.value], [[-7 - 53 / 60, -10.25], [1, 2]])


@pytest.mark.parametrize("case", [str, str.upper])
def test_a_laboratorys_export(write, case):
    rows = ["W1,Head,40100,12.5,m", "W1,Film,40100,ND<3,mm", "W2,Head,40130,12.1,m", "W9,Head,40130,dry,m"]
    path = write(case("WellName,Analyte,SampleDate,Result,Unit"), *rows)
    sites = write(case("WellName,XCoord,YCoord"), "W1,100,200", "W2,130,240")
    with pytest.warns(UserWarning, match="1 with no position"):
        data = nd.load(path, sites=sites, where="Analyte=Head")
    assert (list(data.value), list(data.x), data.units, str(data.time[0])[:10]) == (
        [12.5, 12.1],
        [100, 130],
        "m",
        "2009-10-14",
    )


def test_text_outside_the_times_asked_for(write):
    path = write("x,y,time,value", "1,2,0,<0.5", "1,2,1,4", "1,2,2,<0.1", "1,2,3,7")
    assert list(nd.load(path, start=3).value) == [7]
    with pytest.raises(nd.InputError, match=r"line 2.*missing='<\*'"):
        nd.load(path)
    with pytest.warns(UserWarning, match="2 with no value"):
        assert list(nd.load(path, missing="<*").value) == [4, 7]


@pytest.mark.parametrize("rows", [["5,6,0,90,NA"], ["5,6,9,90,1"], []])
def test_one_empty_file_does_not_spoil_a_list(write, rows):
    paths = [write("x,y,time,elevation,temp", *each) for each in (["1,2,0,80,1"], rows, ["3,4,0,70,2"])]
    with pytest.warns(UserWarning, match="left out 1 of 3 files"):
        assert list(nd.load(paths, end=5).value) == [1, 2]


def test_a_complex_column_is_refused_as_complex():
    with pytest.raises(nd.InputError, match="complex"):
        nd.load(pd.DataFrame({"x": [1], "y": 2, "time": 3, "psi": 1j}))


def network(x, y, names=("lon", "lat")):
    return pd.DataFrame({names[0]: x, names[1]: y, "time": 0, "v": np.arange(len(x))})


def test_a_position_of_zero_far_from_the_others_is_none():
    x, y = np.c_[[0, 0], np.random.default_rng(0).random((2, 9)) + np.array([[8], [47]])]
    for source in (network(x, y), [network(x[:1], y[:1]), network(x[1:], y[1:])], network(1e5 * x, 1e5 * y, "xy")):
        with pytest.warns(UserWarning, match="1 readings at exactly 0, 0"):
            assert_allclose(nd.load(source).x / nd.load(source).y, x[1:] / y[1:])


def test_a_station_that_is_truly_at_zero_stays():
    assert len(nd.load(network([0, -10, -23, -35, -10, 8], [0, 0, 0, 0, -6, -6]))) == 6  # buoys on the equator
    assert len(nd.load(network([0, 50, 51, 50], [0, 0, 0, 10], "xy"))) == 4


@pytest.mark.parametrize("code", [99, 99.9])
def test_a_downpour_is_no_code_but_a_gale_of_99_is(code):
    rng = np.random.default_rng(1)
    rain, wind = np.append(rng.gamma(0.6, 4, 60).round(1), 38), 6 * rng.weibull(2, 60).round(1)

    def highest(*values):
        return nd.load(pd.DataFrame({"x": 1, "y": 1, "v": np.hstack(values)}).rename_axis("time")).value.max()

    assert highest(rain, code) == code
    with pytest.warns(UserWarning, match=f"took {code} in|dropped"):
        assert (highest(wind, code), highest(rain, [code] * 5)) == (wind.max(), 38)


def test_stations_that_differ_only_in_case(write):
    readings = write("station,time,v", "A,0,1", "a,0,2", "b,0,3", "B,1,4")
    assert list(nd.load(readings, sites=write("station,x,y", "A,1,1", "a,2,1", "B,3,1")).x) == [1, 2, 3, 3]
    assert list(nd.load(readings, sites=write("station,x,y", "A,1,1"), where="station=A").value) == [1]
    with pytest.raises(nd.InputError, match="A, a report at one time"):
        nd.load(readings, sites=write("station,x,y", "A,1,1", "B,3,1"))


@pytest.mark.parametrize(("pairs", "stations"), [("A,B a,B", "ABa"), ("A,a A,B", "ABa"), ("A,B A,C b,C B,D", "ABCD")])
def test_telescopes_that_differ_only_in_case(write, pairs, stations):
    path = write("time,T1,T2,U,V,amp,phase,sigma", *(f"1,{pair},1e9,1e9,1,0,0.1" for pair in pairs.split()))
    data = nd.load(path, frequency_hz=1e11)
    assert {*data.station1, *data.station2} == set(stations)
