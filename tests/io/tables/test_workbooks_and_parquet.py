import datetime
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

import ndmd_fast as nd
from ndmd_fast.io import limits

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
DAYS = [datetime.datetime(2024, 1, 2, 6), datetime.datetime(2024, 1, 3)]
RAIN = [["Station", "Lat", "Lon", "Date", "Rain (mm)"], [7, 50.125, 7.1, DAYS[0], 1.234], ["B", 54, 10, DAYS[1], 2]]
READINGS, SITES = [[row[0], *row[3:]] for row in RAIN], [[*row[:3]] for row in RAIN] + [["C", 0, 0]]


def workbook(tmp_path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "Old" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def assert_is_the_rain(data):
    assert_array_equal([data.x, data.y, data.value], [[7.1, 10], [50.125, 54], [1.234, 2]])
    assert_array_equal(data.time, np.array(DAYS, "M8[ns]"))
    assert data.units == "mm"


BOOKS = {
    "titles and notes": {
        "Notes": [["Read at 09:00"], ["by", "hand"]],
        "Rain": [["Gauges, 2024"], [], *RAIN],
        "Old": RAIN,
    },
    "away from the corner": {"Rain": [[], [None, None, "Title"], *([None, None, *row] for row in RAIN)]},
    "a blank column within": {"Rain": [[*row[:3], None, *row[3:]] for row in RAIN]},
    "sites on another sheet": {"Rain": READINGS, "Sites": SITES},
    "sites beside": {"Rain": [[*a, None, *b] for a, b in zip([*READINGS, [None] * 3], SITES, strict=True)]},
    "a note beside": {"Rain": [[*RAIN[0], None, "checked"], *RAIN[1:]]},
    "numbers typed as text": {"Rain": [RAIN[0], RAIN[1], ["B", "54,0", "10", "2024-01-03", " 2 "]]},
}


@pytest.mark.parametrize("name", BOOKS)
def test_layouts_of_workbooks(tmp_path, name):
    assert_is_the_rain(nd.load(workbook(tmp_path, **BOOKS[name])))


def test_a_merged_cell_holds_for_each_of_its_rows(tmp_path):
    rows = [RAIN[0], RAIN[1], ["B", 54, 10, None, 2], ["C", 55, 11, DAYS[1], 3], ["D", 56, 12, None, 4]]
    book = openpyxl.load_workbook(path := workbook(tmp_path, Rain=rows))
    book.active.merge_cells("D2:D3")
    book.save(path)
    with pytest.warns(UserWarning, match="1 with no time .first at row 5"):
        assert_array_equal(nd.load(path).time, np.array([DAYS[0], *DAYS], "M8[ns]"))


@pytest.mark.parametrize(("epoch", "day"), [(MAC_EPOCH, 43831), (WINDOWS_EPOCH, 45293)])
def test_day_numbers_count_from_the_workbooks_own_epoch(tmp_path, epoch, day):
    rows = [RAIN[0], [7, 50.125, 7.1, day + 0.25, 1.234], ["B", 54, 10, day + 1, 2]]
    book = openpyxl.load_workbook(path := workbook(tmp_path, Rain=rows))
    book.epoch = epoch
    book.save(path)
    assert_is_the_rain(nd.load(path))


def test_a_footnote_under_the_dates(tmp_path):
    rows = [[row[3], *row[1:3], row[4]] for row in RAIN] + [["Source: the met office"], ["Total", None, None, 3.234]]
    with pytest.warns(UserWarning, match="2 of notes"):
        assert_is_the_rain(nd.load(workbook(tmp_path, Rain=rows)))


def test_numbers_and_dates_among_text_stay_as_they_are(tmp_path):
    path = workbook(tmp_path, Rain=[RAIN[0], RAIN[1], ["B", "54,0", 10, "3 Jan 24", "2,0"]])
    assert_is_the_rain(nd.load(path))
    assert_is_the_rain(nd.load(path, decimal=",", date_format="%d %b %y"))


def test_a_choice_of_sheet(tmp_path):
    path = workbook(tmp_path, Dry=[RAIN[0], [1, 2, 3, DAYS[0], 0]], Wet=RAIN)
    with pytest.raises(nd.InputError, match=r"Dry, Wet could each.*sheet='Dry'"):
        nd.load(path)
    for sheet in ("wet", 2, "2"):
        assert_is_the_rain(nd.load(path, sheet=sheet))
    with pytest.raises(nd.InputError, match="no sheet 'Damp'"):
        nd.load(path, sheet="Damp")
    assert_is_the_rain(nd.load(pd.DataFrame(READINGS[1:], columns=READINGS[0]), sites=workbook(tmp_path, S=SITES)))


def test_refusals_of_workbooks(tmp_path):
    with pytest.raises(nd.InputError, match="2 tables side by side"):
        nd.load(workbook(tmp_path, Rain=[[*row, None, *row] for row in RAIN]))
    with pytest.raises(nd.InputError, match="row 4: 'wet' in column"):
        nd.load(workbook(tmp_path, Rain=[*RAIN, ["C", 1, 1, DAYS[0], "wet"]]))
    book = openpyxl.load_workbook(path := workbook(tmp_path, Rain=RAIN))
    book.active.cell(50_000, 9000, "stray")
    book.save(path)
    with pytest.raises(nd.InputError, match="over the limit"):
        nd.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "<cut")
    with pytest.raises(nd.InputError, match="cannot be read as an Excel workbook"):
        nd.load(path)


def test_a_real_workbook_with_three_tables_abreast(real_data):
    tables, where = real_data / "tables", "Constituent=GW"
    ours = nd.load(tables / "gwsdat.xlsx", where=where)
    texts = nd.load(tables / "gwsdat_WellData.csv", sites=tables / "gwsdat_WellCoords.csv", where=where)
    for name in ("x", "y", "value"):
        np.testing.assert_allclose(np.sort(getattr(ours, name)), np.sort(getattr(texts, name)), rtol=1e-5)
    assert_array_equal(np.sort(ours.time), np.sort(texts.time))


def test_parquet(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    path, frame = tmp_path / "rain", pd.DataFrame(RAIN[1:], columns=RAIN[0]).astype({"Station": str})
    frame.assign(tags=[[1], [2, 3]]).set_index("Date").tz_localize("UTC").tz_convert("Asia/Tokyo").to_parquet(path)
    assert_is_the_rain(nd.load(path))
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MAX_CELLS", 5)
        with pytest.raises(nd.InputError, match="over the limit"):
            nd.load(path)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(nd.InputError, match="cannot be read as Parquet"):
        nd.load(path)


def test_parquet_without_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    (tmp_path / "rain").write_bytes(b"PAR1\x15\x04")
    with pytest.raises(nd.InputError, match=r"Parquet file, which needs `pip install 'ndmd_fast\[parquet\]'`"):
        nd.load(tmp_path / "rain")
