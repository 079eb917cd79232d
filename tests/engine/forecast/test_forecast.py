"""Forecasts from CSV."""

import re
import tomllib
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridkeel
from gridkeel.errors import SiteError
from gridkeel.forecast.sheet import MAX_BYTES, parse_forecast
from gridkeel.forecast.table import MAX_CELLS, MAX_COLUMNS, MAX_ROWS
from tests.sites import example, written
from tests.test_docs import ROOT, blocks

ZURICH = ZoneInfo("Europe/Zurich")
RATINGS = {"roof": 2000.0, "Süd 1": 50.0, "idle": 0.0}
PLAIN = "time,load,pv,price,roof_kw\n2027-06-21 12:00,0.4,0.9,-0.02,1250.5\n2027-06-21 13:00,0.5,0.8,0.1,1400\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def read(text, order=None, zone=ZURICH):
    return parse_forecast(text.encode() if isinstance(text, str) else text, "f.csv", zone, RATINGS, order)


def refusal(text, order=None):
    with pytest.raises(SiteError) as caught:
        read(text, order)
    return "\n".join(caught.value.problems)


def at(*times):
    return "time,load,pv\n" + "".join(f'"{time}",{k / 100},0\n' for k, time in enumerate(times))


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def hours(forecast, since):
    return ((forecast.seconds - utc(since).timestamp()) / 3600).tolist()


SAME = {
    "plain": PLAIN,
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16 with tabs": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "old mac": PLAIN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1250", "1.250").replace("1400", "1.400"),
    "thousands spaces": GERMAN.replace("1250", "1\u202f250"),
    "thousands commas": PLAIN.replace("1400", '"1,400"'),
    "sep": "sep=;\n" + GERMAN,
    "titles in a code page": ("Prévision\nDate,2027-06-20\n\n" + PLAIN).encode("cp1252"),
    "empty rows": PLAIN.replace("\n", ",,\n,,,,\n  \n"),
    "total": PLAIN + "Total,0.9,1.7,0.08,2650.5\n",
    "joined twice": PLAIN + "# again\n" + PLAIN,
    "header words": PLAIN.replace("time,load,pv,price,roof_kw", "Time (local), LOAD [pu] ,PV,Price (€/kWh),Roof (kW)"),
    "units row": PLAIN.replace("roof_kw\n", "roof\n,-,-,EUR/kWh,kW\n"),
    "accounting": PLAIN.replace("-0.02", "($0.02)"),
    "typography": PLAIN.replace("-0.02", "\u22120.02").replace("0.4", "\uff10.\uff14"),
    "percent cells": PLAIN.replace("0.4", "40%").replace("0.9", "90 %"),
    "other units": "time (UTC+1),load (%),pv,price (EUR/MWh),roof_MW\n"
    "2027-06-21 11:00,40,.9,-20,1.2505\n2027-06-21 12:00,50%,8E-1,100,1.4\n",
    "date and time apart, descending": "date,time,note,load,pv,price (ct/kWh),roof,#x\n"
    '6/21/2027,1:00 PM,"two\nlines",0.5,0.8,10,0.7,?\n6/21/2027,12:00 PM,,0.4,0.9,-2,0.62525\n',
}


@pytest.mark.parametrize("form", SAME)
def test_the_forms_that_spreadsheets_save(form):
    forecast = read(SAME[form])
    assert hours(forecast, "2027-06-21") == [10, 11]
    assert (forecast.daily_in, forecast.gaps) == (None, ())
    expected = {"load": [0.4, 0.5], "pv": [0.9, 0.8], "price": [-0.02, 0.1], "roof": [0.62525, 0.7]}
    assert dict(forecast.series) == {name: pytest.approx(values) for name, values in expected.items()}


@pytest.mark.parametrize(
    "cell",
    [
        *("2027-06-21T22:00Z", "2027-06-21 17:00:00.000-05:00", "2027-06-22 03:45+0545", "20270621T220000Z"),
        *("2027-06-21 22:00 UTC", "2027-06-21 24:00", "2027/6/22", "20270622", "22.06.2027 0:00", "6/22/27 12:00 AM"),
        *("22-Jun-27", "Tuesday, June 22, 2027 12 a.m.", "46560", "46559,99999999", "1813615200", "1813615200000"),
    ],
)
def test_spellings_of_one_moment(cell):
    assert hours(read(at(cell, "2027-06-21T23:00Z")), "2027-06-21") == [22, 23]


REFUSED = [
    (b"", "the file is empty"),
    (b"PK\x03\x04", "this is a workbook"),
    (PLAIN + "\0", "NUL bytes"),
    ("2027-06-21,0.4,0.9\n", "there is no header"),
    ("time,load,pv\n", "row 1: there are no rows"),
    ("load,pv\n1,1\n", 'row 1: the column "time" is missing'),
    ("time,load\n12:00,1\n", 'row 1: the column "pv" is missing'),
    ("time,load,pv\n12:00,1,\n", 'row 1: the column "pv" has no values'),
    (PLAIN.replace("roof_kw", "rof_kw"), 'row 1: unknown column "rof_kw" (did you mean "roof_kw"?)'),
    (PLAIN.replace("price", "roof"), 'row 1: there are two columns for "roof"'),
    (PLAIN.replace("load", "load_kw"), 'the column "load_kw" must be a factor'),
    (PLAIN.replace("roof_kw", "roof (kWh)"), 'has the unknown unit "kWh"'),
    (PLAIN.replace("roof", "idle"), "rated at 0 kW"),
    (PLAIN.replace("time", "time (CET)"), "has an unknown time zone"),
    (PLAIN.replace("roof", "Süd 1").encode("cp1252"), "is in a code page"),
    (PLAIN.replace("_kw", ""), 'row 2: roof: "1250.5" is more than 5 times the rating (if it is in kW, name the col'),
    (PLAIN.replace("0.9", "90"), 'if in percent, name it "pv (%)"'),
    (PLAIN.replace("1400", "1400000"), "check the column's unit"),
    (PLAIN.replace("1400", "1.4 MW"), 'row 3: roof: "1.4 MW" is not in the unit'),
    (PLAIN.replace("0.4", "-0.4"), 'row 2: load: "-0.4" is negative'),
    (PLAIN.replace("0.4", "inf"), 'row 2: load: "inf" is not a number'),
    (PLAIN.replace("0.4", "0,4"), 'row 2: "1250.5" is in a column with no name'),
    (PLAIN.replace("0.4", '"0.4'), "row 2: a cell runs over the rows below it"),
    ("time;load;pv;roof_kw\n12:00;1;1;1.234\n", 'row 2: roof: "1.234" could be 1234 or 1.234'),
    ('time,load,pv,roof_kw\n12:00,1,1,"1,234"\n', "could be 1234 or 1.234 (write 1234 or 1,2340)"),
    ("time;load;pv;roof_kw\n12:00;0.5;0,5;1,234\n", "could be 1234 or 1.234"),
    (at("2027-06-21"), "one moment is no forecast"),
    (at("2027-06-21", "2027-06-22", "13:00"), 'row 4: "13:00" has no date'),
    (at("12:00+02:00"), "has an offset but no date"),
    (at("12:00", "12:00"), "row 3: load: row 2 has another value"),
    (at("00:00", "24:00"), "row 3: load: row 2 has another value"),
    (at("12:00", "########"), 'row 3: "########" is not a time'),
    (at("12:00", ""), "row 3: the time is empty"),
    (at("24:01"), "is not on the clock"),
    (at("13:00 PM"), "is not on the clock"),
    (at("7", "8"), 'row 2: "7" is not a time'),
    (at("2027-02-29"), "is not in the calendar"),
    (at("2027062111", "2027062112"), "could be Unix time or a date and an hour"),
    (at("2027-06-21 08:00-09:00", "2027-06-21 09:00-10:00"), "is a period"),
    (at("2027-03-28 01:30", "2027-03-28 02:30"), 'row 3: "2027-03-28 02:30" does not exist in Europe/Zurich'),
    (at("01/01/2027", "01/02/2027"), 'row 3: "01/02/2027" can be read as more than one date (set date_order'),
    (at("27/06/21", "27/06/22"), "can be read as more than one date"),
    (at("13/02/2027", "02/14/2027"), 'row 3: "02/14/2027" has day and month the other way round'),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message[:40] for _, message in REFUSED])
def test_refusals(text, message):
    assert message in refusal(text)


def test_all_problems_come_at_once_in_the_rows_of_the_spreadsheet():
    text = 'sep=,\nTitle\n\ntime,load,pv,note,wind\n10:00,x,0,"a\nb"\n\nnoon,1,0\n13:00,1,#REF!\n'
    assert re.findall(r"^row (\d+)", refusal(text), re.MULTILINE) == ["3", "4", "6", "7"]


def test_names_match_however_they_are_typed():
    assert read("time,load,pv,SU\u0308D_1 kW\n12:00,1,1,25\n").series["Süd 1"].tolist() == [0.5]


@pytest.mark.parametrize(("cells", "expected"), [("0,5;1,234", 1.234), ("0,5;1.234", 1234), ("0.5;1.234", 1.234)])
def test_other_cells_settle_the_decimal_mark(cells, expected):
    assert read(f"time;load;pv;roof_kw\n12:00;1;{cells}\n").series["roof"] * 2000 == pytest.approx([expected])


def test_what_settles_day_and_month():
    def first(text, order=None):
        return datetime.fromtimestamp(read(text, order).seconds[0], ZURICH).strftime("%b %d")

    unclear = at("01/02/2027 10:00", "01/02/2027 11:00")
    assert (first(unclear, "dmy"), first(unclear, "mdy")) == ("Feb 01", "Jan 02")
    assert (first(at("01/02/2027", "13/02/2027")), first(at("01/02/2027", "01/13/2027"))) == ("Feb 01", "Jan 02")
    assert first(unclear.replace("time", "time (dd/mm/yyyy hh:mm)")) == "Feb 01"
    assert 'row 3: "13/02/2027" is not in the calendar in the order "mdy"' in refusal(at("1/2/27", "13/02/2027"), "mdy")
    assert "date_order must be" in refusal(unclear, "ymd")


def autumn(clocks):
    return at(*(f"2027-10-31 {clock}" for clock in clocks.split()))


def test_row_order_places_the_repeated_hour():
    rising, falling = read(autumn("01:00 02:00 02:00 03:00")), read(autumn("03:00 02:00 02:00 01:00"))
    assert hours(rising, "2027-10-31") == hours(falling, "2027-10-31") == [-1, 0, 1, 2]
    assert rising.series["load"].tolist() == falling.series["load"][::-1].tolist() == [0, 0.01, 0.02, 0.03]


@pytest.mark.parametrize(
    "clocks", ["01:00 02:00 03:00", "02:00 02:00", "01:30 02:00 02:00 02:30 02:30", "03:00 01:00 02:00 02:00 04:00"]
)
def test_a_repeated_hour_that_the_order_leaves_open(clocks):
    assert '"2027-10-31 02:00" comes twice in Europe/Zurich' in refusal(autumn(clocks))


def test_a_daily_profile_follows_the_local_clock_and_wraps():
    forecast = read(at("6 AM", "0.5", "18:00", "24:00"))
    assert (forecast.daily_in, forecast.gaps) == (ZURICH, ())
    times = [utc("2027-01-10 11:00"), utc("2027-07-10 10:00"), utc("2027-07-10 19:00")]
    assert forecast.factors(["house"], "load", times)[:, 0] == pytest.approx([0.01, 0.01, 0.025])
    assert read(at("06:00Z", "18:00Z")).daily_in == ZoneInfo("UTC")


def test_a_daily_profile_of_the_daytime_says_nothing_of_the_night():
    forecast = read(at("08:00", "09:00", "10:00"), zone=ZoneInfo("UTC"))
    times = [utc(f"2027-06-21 {hour:02}:00") for hour in (0, 7, 8, 10, 11, 23)]
    assert forecast.covers(times) == [False, False, True, True, False, False]


def after(*minutes):
    return [utc("2027-06-21") + timedelta(minutes=minute) for minute in minutes]


@pytest.mark.parametrize(
    ("minutes", "gaps"),
    [
        ((0, 15, 30, 90, 105), []),
        ((0, 15, 30, 105, 120), [(30, 105)]),
        ((0, 180, 360, 720, 900), []),
        ((0, 180, 360, 900, 1080), [(360, 900)]),
        ((0, 15, 30, 45, 60, 240, 420, 600), []),
        ((0, 15, 30, 45, 60, 240, 420), [(60, 240), (240, 420)]),
    ],
)
def test_missing_rows(minutes, gaps):
    assert list(read(at(*after(*minutes))).gaps) == [tuple(time.timestamp() for time in after(*gap)) for gap in gaps]


def test_empty_cells():
    times = after(*range(0, 480, 60))
    cells = [",0,1", "1,0,2", "#N/A,0", "2,0", "2,", "2,NaN", "2,1", "2,"]
    forecast = read("time,load,pv,price\n" + "".join(f"{t},{c}\n" for t, c in zip(times, cells, strict=True)))
    assert forecast.covers(times) == [False, True, True, True, False, False, True, False]
    assert (forecast.series["load"][2], forecast.series["price"][-1]) == (1.5, 2)


def test_rows_for_one_time_complete_each_other():
    forecast = read("time,load,pv\n13:00,1,1\n12:00,0.5,\n12:00,,0.25\n")
    assert (forecast.series["load"].tolist(), forecast.series["pv"].tolist()) == ([0.5, 1], [0.25, 1])


def test_limits():
    header = "time,load,pv\n"
    assert "limit of 8 MiB" in refusal(b" " * (MAX_BYTES + 1))
    assert f"row {MAX_ROWS + 2}: this is past the limit" in refusal(header + "1,1,1\n" * (MAX_ROWS + 1))
    assert f"{MAX_CELLS} cells" in refusal(header.strip() + ",#" * 2000 + "\n" + "1,1,1\n" * 500)
    assert f"{MAX_COLUMNS} columns" in refusal(header + "1," * (MAX_COLUMNS + 1))
    assert "row 2: a cell is too long" in refusal(header + '"' + "1" * 200_000)
    assert refusal(header + "12:00,x,x\n" * 2000).endswith("the search stopped at 1000 problems")


@given(
    change=st.sampled_from(
        [
            *(("Europe/Zurich", "2027-10-31 01:00"), ("Europe/Zurich", "2027-03-28 01:00")),
            *(("America/New_York", "2027-11-07 06:00"), ("America/Santiago", "2027-04-04 03:00")),
            ("Australia/Lord_Howe", "2027-04-03 15:00"),
        ]
    ),
    step_min=st.sampled_from([5, 10, 15, 30]),
    pattern=st.sampled_from([None, "%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S", "%d/%m/%y %I:%M %p", "%d %b %Y %H:%M"]),
    marks=st.sampled_from([",.", ";,", "\t,", "\t.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    direction=st.sampled_from([1, -1]),
)
def test_what_pandas_writes_across_a_change_of_clocks(change, step_min, pattern, marks, encoding, direction):
    zone, moment = change
    index = pd.date_range(utc(moment) - timedelta(hours=3), utc(moment) + timedelta(hours=3), freq=f"{step_min}min")
    values = np.random.default_rng(step_min).uniform(0, 1.4, (len(index), 2)).round(3)
    frame = pd.DataFrame(values, index.tz_convert(zone), ["load", "pv"])[::direction]
    text = frame.to_csv(sep=marks[0], decimal=marks[1], date_format=pattern)
    forecast = read(text.encode(encoding), "dmy", ZoneInfo(zone))
    assert forecast.seconds.tolist() == [time.timestamp() for time in index]
    assert np.array_equal(np.column_stack([forecast.series["load"], forecast.series["pv"]]), values)


PIECES = st.sampled_from([*'",;\t\n:./-+()[%#e09 T', "", "24:00", "e999", "9" * 30, "\u0663", "²", "PM", "date", "NaN"])


@settings(max_examples=600)
@given(
    st.sampled_from([text for text in (*SAME.values(), *dict(REFUSED)) if isinstance(text, str)]),
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 6), PIECES), min_size=1, max_size=3),
)
def test_a_mangled_file_is_refused_or_sound(text, edits):
    for place, length, piece in edits:
        place %= len(text) + 1
        text = text[:place] + piece + text[place + length :]
    try:
        forecast = read(text)
    except SiteError as error:
        problems = error.problems
    else:
        assert np.all(np.diff(forecast.seconds) > 0)
        assert all(np.isfinite(v).all() and len(v) == len(forecast.seconds) for v in forecast.series.values())
        return
    assert problems
    assert all(problem.isprintable() for problem in problems)


def test_the_manuals_example(tmp_path):
    page = ROOT / "docs/forecasts.md"
    path = written(tmp_path, example("pv33") | tomllib.loads(blocks(page, "toml")[0]))
    assert gridkeel.load_site(path).study.forecast is None
    (tmp_path / "forecast.csv").write_text(blocks(page, "csv")[0], encoding="utf-8")
    forecast = gridkeel.load_site(path).study.forecast
    assert forecast.factors(["pv10", "pv18"], "pv", [utc("2027-06-21 07:30")])[0] == pytest.approx([0.325, 0.2])
