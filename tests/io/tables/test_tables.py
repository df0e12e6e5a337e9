import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ndmd_fast as nd
from ndmd_fast.io import limits

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

CLEAN = """station,lat,lon,time,pressure
Köln,50.9,6.96,2024-01-02 06:00,1013.25
Oslo,59.9,10.75,2024-01-13 18:30,998.5
Lima,-12.05,-77.04,2024-02-01 00:00,1001
"""
TIMES = np.array(["2024-01-02T06:00", "2024-01-13T18:30", "2024-02-01T00:00"], "M8[ns]")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def load(tmp_path):
    def load_text(text, **options):
        (tmp_path / "data.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return nd.load(tmp_path / "data.csv", **options)

    return load_text


def assert_is_clean(data):
    assert data.geographic
    assert_allclose([data.x, data.y, data.value], [[6.96, 10.75, -77.04], [50.9, 59.9, -12.05], [1013.25, 998.5, 1001]])
    assert_array_equal(data.time, TIMES)


def with_times(cells, header="time"):
    lines = [line.split(",") for line in CLEAN.splitlines()]
    return "\n".join(";".join([*row[:3], cell, row[4]]) for row, cell in zip(lines, [header, *cells], strict=True))


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and a footnote": CLEAN.replace(",", " \t").replace("18:30", "6:30 PM") + "# by the met office\n",
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1013,25", "1.013,25").replace("1001", "1.001"),
    "quoted decimal commas": "\n".join(f'"{line}"'.replace(";", '","') for line in GERMAN.splitlines()),
    "separator line": "sep=;\n" + GERMAN,
    "title": "Pressure by lat, lon and time\nIssued 2024-03-01, version 2,,,\n\n" + CLEAN,
    "commented header": "# made by a logger\n# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "delimiters past the header": CLEAN.replace("998.5", "998.5,,,,,"),
    "a comment with a quotation mark": CLEAN.replace("Oslo", '# gauge,"5 inch\nOslo'),
    "index column": "".join(f"{'' if n < 0 else n},{line}\n" for n, line in enumerate(CLEAN.splitlines(), -1)),
    "long names": CLEAN.replace("lat,lon,time", "LATITUDE (°N),Longitude_deg,Date/Time"),
    "units row": CLEAN.replace("pressure\n", "pressure\n,degrees_north,degrees_east,UTC,hPa\n"),
    "true minus": CLEAN.replace(",-", ",−"),
    "hemispheres": CLEAN.replace("-12.05,-77.04", "12°03'S,77.04 W"),
    "exponents": CLEAN.replace("998.5", "9.985D+02"),
    "delimiter in a name": CLEAN.replace("Oslo", '"Oslo,\nBlindern"'),
}


@pytest.mark.parametrize("how", SAVED)
def test_however_it_was_saved(load, how):
    assert_is_clean(load(SAVED[how]))


def test_another_encoding_spoils_only_labels_and_is_named(load):
    text = CLEAN.replace("pressure", "pressure (µbar)").encode("cp1252")
    with pytest.warns(UserWarning, match="line 1 .* not in utf-8.*encoding='cp1252'"):
        assert_is_clean(load(text))
    assert load(text, encoding="cp1252").units == "µbar"


def test_stations_in_another_encoding_stay_apart(load, tmp_path):
    (sites := tmp_path / "sites.csv").write_text("station,x,y\nОмск,1,1\nТула,2,1\n", encoding="cp1251")
    text = "station,t,v\nТула,0,5\nОмск,0,6\n".encode("cp1251")
    with pytest.warns(UserWarning, match="not in utf-8"):
        assert list(load(text, sites=sites).x) == [2, 1]
    assert list(load(text, sites=sites, encoding="cp1251").x) == [2, 1]


@pytest.mark.parametrize(
    "style",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %H:%M",
        "%d.%m.%Y %H:%M",
        "%d %b %Y %H:%M",
        "%d-%b-%y %H:%M",
        "%B %d, %Y %H:%M",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%Y%m%d%H%M",
        "%Y%m%dT%H%M%S",
        "%Y-%m-%d %H:%M:%S.%f UTC",
        "%d%b%Y:%H:%M:%S",
        "%Y-%m-%d_%H:%M:%S",
        "%Y%m%d %H:%M",
        "%a %b %d %H:%M:%S %Y",
    ],
)
def test_date_spellings(load, style):
    assert_is_clean(load(with_times(pd.DatetimeIndex(TIMES).strftime(style))))


@pytest.mark.parametrize(
    ("header", "style"),
    [
        ("date;time", "%d/%m/%Y;%H:%M"),
        ("Date;HHMM", "%Y%m%d;%H%M"),
        ("date;hour;minute", "%Y-%m-%d;%H;%M"),
        ("Year;Month;Day;Hour;Minute", "%Y;%m;%d;%H;%M"),
        ("year;doy;time", "%Y;%j;%H:%M"),
        ("day;time", "%Y-%m-%d;%H:%M"),
        ("year;month;day;time", "%Y;%m;%d;%Y-%m-%d %H:%M"),
        ("YY;MM;DD;hh;mm", "%Y;%m;%d;%H;%M"),
    ],
)
def test_time_in_several_columns(load, header, style):
    assert_is_clean(load(with_times(pd.DatetimeIndex(TIMES).strftime(style), header)))


def test_time_zones_and_the_hour_24(load):
    assert_is_clean(load(with_times(["2024-01-02T07:00+01:00", "13/01/2024 13:30 -0500", "2024-01-31 24:00"])))


@pytest.mark.parametrize("style", ["%Y-%m", "%Y%m", "%b %Y", "%m/%Y", "%Y/%m"])
def test_months_stand_for_their_first_day(load, style):
    months = pd.date_range("2023-11", periods=3, freq="MS")
    assert_array_equal(load(with_times(months.strftime(style), "date")).time, months)


def test_counts_from_an_epoch(load):
    seconds = TIMES.astype("M8[s]").astype(int)
    serial = [f"{days:.6f}" for days in seconds / 86400 + 25569]
    assert_is_clean(load(with_times(map(str, seconds), "timestamp")))
    assert_is_clean(load(with_times(serial, "date")))
    assert_is_clean(load(with_times(serial), date_format="excel"))
    with pytest.warns(UserWarning, match="date_format='excel'"):
        assert load(with_times(serial)).time.dtype == float


def test_a_format_of_ones_own(load):
    assert_is_clean(load(with_times(pd.DatetimeIndex(TIMES).strftime("%Y day %j %H%M")), date_format="%Y day %j %H%M"))


def test_day_or_month_first_is_never_guessed(load):
    text = with_times(["01/01/2024", "01/02/2024", "02/02/2024"])
    with pytest.raises(nd.InputError, match=r"line 3: '01/02/2024'.*ambiguous.*date_order='dmy' or date_order='mdy'"):
        load(text)
    assert load(text, date_order="dmy").time[1] == np.datetime64("2024-02-01")
    assert load(text, date_order="mdy").time[1] == np.datetime64("2024-01-02")


def test_a_mark_that_may_group_thousands_is_never_guessed(load):
    text = "x;y;t;level\n1;2;0;1,250\n3;4;1;2,500\n"
    with pytest.raises(nd.InputError, match=r"line 2: '1,250'.*decimal="):
        load(text)
    assert load(text, decimal=",").value[0] == 1.25
    assert load(text, decimal=".").value[0] == 1250


def test_two_candidate_values(load):
    text = "x,y,t,temp (K),temp_err,rain,elev\n1,2,0,280,0.5,3,10\n3,4,1,281,0.25,4,20\n"
    with pytest.raises(
        nd.InputError, match=r"temp \(K\), rain could each be the value; choose one or several with value="
    ):
        load(text)
    temperature = load(text, value="TEMP")
    assert (temperature.name, temperature.units, temperature.geographic) == ("temp", "K", False)
    assert_array_equal(temperature.sigma, [0.5, 0.25])
    assert load(text, value="rain").sigma is None


def test_t_beside_a_time_is_a_temperature(load):
    assert_array_equal(load("x,y,time,T\n1,2,0,280\n3,4,1,281\n").value, [280, 281])


def test_wind_components_give_the_speed(load):
    data = load("lon,lat,hour,u10,v10\n1,2,0,3,-4\n", speed=True)
    assert (data.name, data.value[0]) == ("wind_speed", 5)


def test_columns_named_or_numbered_by_the_user(load):
    renamed = CLEAN.replace("lat,lon,time,pressure", "a,b,c,d")
    assert_is_clean(load(renamed, x="b", y="a", time="c", value="d", geographic=True))
    assert_is_clean(load(CLEAN.partition("\n")[2], x=3, y=2, time=4, value=5, geographic=True))


def test_one_quantity_of_a_long_table(load):
    text = "lon,lat,date,element,value\n1,2,20240101,TMAX,30\n1,2,20240101,PRCP,4\n"
    with pytest.raises(nd.InputError, match="where='element=TMAX'"):
        load(text)
    assert_array_equal(load(text, where="element=prcp").value, [4])


def test_a_row_of_units_holds_for_a_part_of_the_table(load):
    assert load("x,y,t,kind,rain\n,,,,mm\n1,2,0,a,5\n1,2,0,b,6\n", where="kind=b").units == "mm"
    assert load("date,A,B\nUTC,mm,mm\n2024-01-01,5,6\n", sites={"id": ["A", "B"], "x": [1, 2], "y": 3}).units == "mm"


def test_start_and_end(load):
    assert_array_equal(load(CLEAN, start="2024-01-03", end="2024-01-13").time, TIMES[1:2])


@pytest.mark.parametrize(
    "code", ["", "NA", "n/a", "NaN", "null", "M", "--", "#DIV/0!", "-999", "-9999.0", "9999", "1e20"]
)
def test_missing_values_are_dropped_aloud(load, code):
    with pytest.warns(UserWarning) as said:
        data = load(CLEAN + f"Rome,41.9,12.5,2024-02-02 00:00,{code}\n")
    assert_is_clean(data)
    assert str(said[-1].message) == data.history[-1] == "dropped 1 of 4 rows: 1 with no value (first at line 5)"
    assert said[-1].filename == __file__


def test_a_reading_that_only_looks_like_a_code_is_kept(load):
    assert load(CLEAN.replace("998.5", "999.9")).value[1] == 999.9
    assert load(CLEAN.replace("998.5", "-999"), missing="none").value[1] == -999


def test_the_users_own_codes(load):
    with pytest.warns(UserWarning, match="dropped 2 of 5"):
        assert_is_clean(load(CLEAN + "A,1,1,2024-02-02,trace\nB,1,1,2024-02-02,-1.0\n", missing="trace,-1"))


def test_notes_among_the_rows_are_counted(load):
    with pytest.warns(UserWarning, match="dropped 4 of 7 rows: 4 of notes"):
        assert_is_clean(
            load(CLEAN + CLEAN.splitlines()[0] + "\n#X,1,2,2024-01-01,3\nTotal,,,,3012\nSource: met office\n")
        )


def test_lines_keep_their_numbers(load):
    text = CLEAN.replace("Köln", '\n# a comment\n"Köln\nWahn"').replace("1001", "1x")
    with pytest.raises(nd.InputError, match="line 7: '1x'"):
        load(text)


REFUSALS = {
    "line 3: '99x' in column 'pressure' is not a number": CLEAN.replace("998.5", "99x"),
    "line 3: '2024-02-30 18:30' in column 'time' is not a date": CLEAN.replace("01-13", "02-30"),
    "line 3: '2024-01-13 18:30 EST'": CLEAN.replace("18:30", "18:30 EST"),
    "line 2: 'today' in column 'time' is not a date": CLEAN.replace("2024-01-02 06:00", "today"),
    "line 3: '99 8.5' in column": CLEAN.replace("998.5", "99\x008.5"),
    "line 3: '9_9' in column": CLEAN.replace("998.5", "9_9"),
    "quotation mark on line 2": CLEAN.replace("Köln", '"Köln').replace("Lima", '"Lima'),
    "another order than other rows": with_times(["13/01/2024", "01/14/2024", "15/01/2024"]),
    "line 3 has 6 cells but the header has 5": CLEAN.replace("998.5", "998,5"),
    "quotation mark": CLEAN.replace("Oslo", '"Oslo') + CLEAN,
    "could each be the y": CLEAN.replace("station", "lat"),
    "name them with x= and y=": CLEAN.replace("lon", "east"),
    "must be a latitude": CLEAN.replace("59.9", "159.9"),
    "no row can be used": "x,y,t,value\n1,2,0,-9999\n1,2,1,-9999\n",
    "header but no rows": CLEAN.splitlines()[0],
    "no line of column names": "1,2,3,4\n5,6,7,8\n",
    "empty": "",
    "HTML": "<!DOCTYPE html><title>404, not found</title>",
    "not a kind of file": bytes(range(1, 256)),
    "Git LFS": "version https://git-lfs.github.com/spec/v1\n",
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals_name_the_file_and_the_cause(load, cause):
    with pytest.raises(nd.InputError, match=f"data.csv: .*{cause}"):
        load(REFUSALS[cause])


@pytest.mark.parametrize(
    "options",
    [
        {"value": "rain"},
        {"stride": 2},
        {"encoding": "klingon"},
        {"date_order": "myd"},
        {"where": "x"},
        {"start": "soon"},
    ],
)
def test_bad_options_are_named(load, options):
    with pytest.raises(nd.InputError, match=f"{next(iter(options))}="):
        load(CLEAN, **options)


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_TEXT_BYTES", "MAX_LINE_CHARACTERS", "MAX_COLUMNS", "MAX_CELLS"])
def test_size_limits(load, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(nd.InputError, match="limit of 3"):
        load(CLEAN)


def test_things_that_are_not_data_files(tmp_path):
    for source, cause in [(tmp_path / "absent", "no such file"), (tmp_path, "folder"), ([], "empty"), (3, "int")]:
        with pytest.raises(nd.InputError, match=cause):
            nd.load(source)


def test_data_frames(load, tmp_path):
    load(CLEAN)
    frame = pd.read_csv(tmp_path / "data.csv")
    dated = frame.assign(time=TIMES)
    local = frame.assign(time=pd.DatetimeIndex(TIMES, tz="UTC").tz_convert("Asia/Tokyo"))
    objects = frame.assign(time=pd.Series(TIMES.astype("M8[s]").astype(datetime.datetime), dtype=object))
    series = dated.set_index(["time", "lat", "lon"])["pressure"]
    for form in (frame, dated.convert_dtypes(), dated.set_index("time"), local, objects, series, frame.to_dict("list")):
        assert_is_clean(nd.load(form))
    assert_is_clean(nd.load([dated[:1], dated[1:]]))


def test_positions_from_a_list_of_stations(load):
    sites = pd.DataFrame({"id": ["007", "B", "C"], "lat": [1.0, 2.0, 3.0], "lon": [10.0, 20.0, 30.0]})
    long = load("station,date,rain\n7,2024-01-01,5\nC,2024-01-01,6\n7,2024-01-02,7\nC,2024-01-02,8\n", sites=sites)
    wide = load("date,007,C\n2024-01-01,5,6\n2024-01-02,7,8\n", sites=sites)
    for data in (long, wide):
        assert_array_equal([data.x, data.y, data.value], [[10, 30, 10, 30], [1, 3, 1, 3], [5, 6, 7, 8]])
    assert_array_equal(long.time, wide.time)


def test_visibilities_in_other_units(load):
    text = "time,t1,t2,u (Glambda),v (Mlambda),amp (mJy),phase (rad),sigma (mJy)\n1.5,AA,LM,2,3,500,0.5,10\n"
    data = load(text, frequency_hz=86e9)
    assert_allclose([data.u, data.v, data.vis, data.sigma], [[2e9], [3e6], [0.5 * np.exp(0.5j)], [0.01]])
    with pytest.raises(nd.InputError, match="is in 'km'"):
        load(text.replace("Glambda", "km"))


@pytest.mark.parametrize("suffix", ["csv", "txt"])
def test_eht_releases_equal_their_uvfits_twin(real_data, suffix):
    stem = real_data / "eht" / "ER6_SGRA_2017_097_lo_hops_netcal-LMTcal-besttime_StokesI"
    text, twin = nd.load(f"{stem}.{suffix}"), nd.load(f"{stem}.uvfits")
    for name in ("time", "u", "v", "vis", "sigma", "frequency_hz", "ra_deg", "dec_deg", "mjd"):
        assert_allclose(getattr(text, name), getattr(twin, name), rtol=1e-5, err_msg=name)
    assert_array_equal([text.station1, text.station2], [twin.station1, twin.station2])
    assert text.source == twin.source


def test_a_real_station_table(real_data):
    path = real_data / "stations" / "noaa_tmax_summer_1993.csv"
    data, frame = nd.load(path), pd.read_csv(path, parse_dates=["time"])
    assert_allclose([data.x, data.y, data.value], frame[["lon", "lat", "tmax_degF"]].T)
    assert_array_equal(data.time, frame["time"])
    assert data.units == "degF"
