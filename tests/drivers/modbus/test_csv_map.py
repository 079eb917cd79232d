import csv
import io
import re
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from gridkeel_drivers.checks import check_devices
from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.modbus.csv_map import read_points, write_points
from gridkeel_drivers.modbus.default_map import default_devices
from tests.drivers.bench import ELEMENTS, PV, plain_inverter, point

PLAIN = "signal,register,address,scale,unit\nsüd.p_kw,input,7,-0.1,W\n"
POINTS = [point("süd.p_kw", "input", 7, scale=-0.1, unit="W")]


def device(points):
    return ModbusDevice.model_validate({"name": "x", "points": points})


def from_file(folder, data, **fields):
    (folder / "map.csv").write_bytes(data)
    return ModbusDevice.model_validate({"name": "x", "points_csv": "map.csv", **fields}, context={"folder": folder})


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "\ufeff" + PLAIN.replace("\n", "\r\n") + "\x1a",
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("ü", "u\u0308"),
        PLAIN.replace(",", "\t"),
        "sep=;\n" + PLAIN.replace(",", ";").replace("0.1", "0,1"),
        "Inverter map, rev. 2;;\n\n" + PLAIN.replace(",", ";").replace("\n", ";;\n;;;\n"),
        ' Unit , SCALE,Address,"Register",Signal\u00a0\nW,"\u22120,1", 7.0 , "Input",\'süd.p_kw\n',
        'signal,register,address,scale,unit,Notes,#page\n# kW\nsüd.p_kw,input,0x7,\'-1E-01,="W","a,\nb",3\n,,,,,x\n',
        PLAIN + PLAIN.splitlines()[0],
    ],
)
def test_the_same_map_as_spreadsheets_save_it(text):
    assert read_points(text, "map.csv") == POINTS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_device_takes_its_points_from_a_file_beside_the_site(tmp_path, encoding):
    loaded = from_file(tmp_path, PLAIN.encode(encoding))
    assert loaded.points == device(POINTS).points == ModbusDevice.model_validate(loaded.model_dump()).points


def test_a_code_page_is_not_guessed_and_does_no_harm_in_a_note(tmp_path):
    with pytest.raises(ValidationError, match=r'map\.csv: row 2: signal: .* code page .* "CSV UTF-8"'):
        from_file(tmp_path, PLAIN.encode("cp1252"))
    assert from_file(tmp_path, "signal,register,address,note\na.p_kw,input,1,süd".encode("cp1252")).points


@pytest.mark.parametrize(
    ("data", "fields", "what"),
    [
        (b"", {"points_csv": "other.csv"}, "other.csv: cannot be read"),
        (b"", {"points_csv": "."}, "folder"),
        (b"", {"points_csv": 3}, "must be a file's name"),
        (b"", {"points": []}, "both points and points_csv"),
        (b"", {}, "no header"),
        (b"PK\x03\x04", {}, "this is a workbook"),
        (b"\x89PNG\x00\x00a", {}, "not a text file"),
        pytest.param(b"a" * (2**20 + 1), {}, "limit of 1 MiB", id="large"),
        pytest.param(b"a" * 2**18, {}, "too long", id="long"),
    ],
)
def test_files_that_are_no_map(tmp_path, data, fields, what):
    with pytest.raises(ValidationError, match=what):
        from_file(tmp_path, data, **fields)


@pytest.mark.parametrize(
    ("text", "what"),
    [
        (PLAIN.replace("scale", "scael"), 'row 1: unknown column "scael" (did you mean "scale"?'),
        (PLAIN.replace("unit", "Scale"), 'row 1: there are two columns "scale"'),
        (PLAIN.replace("address", "note"), 'row 1: the column "address" is missing'),
        (PLAIN.splitlines()[0], "there are no points"),
        (PLAIN.replace("-0.1", "0,1"), 'row 2: "W" is in a column with no name'),
        (PLAIN.replace("-0.1", '"1,000"'), 'row 2: scale: "1,000" could be 1000 or 1 (write 1000 or 1)'),
        (PLAIN.replace(",", ";").replace("-0.1", "2.125"), "could be 2125 or 2.125 (write 2125 or 2.1250)"),
        (PLAIN.replace("-0.1", "nan"), 'row 2: scale: "nan" is not a number'),
        (PLAIN.replace("7", "1.000"), 'row 2: address: "1.000" could be 1000 or 1'),
        (PLAIN.replace("7", "7.5"), "not a whole number"),
        (PLAIN.replace("7", "70000"), "row 2: address: must be less than 65536"),
        ("title\n\n" + PLAIN.replace("input", ""), "row 4: register is empty"),
        ("signal,register,address,readback address\na,holding,1,2", "row 2: readback_register is empty"),
        ('signal,register,address,note\na,input,1,"oops\nb,input,3,\n', "row 2: a cell runs over the rows below"),
    ],
)
def test_one_mistake_gives_one_problem_with_its_row(text, what):
    with pytest.raises(DriverError) as error:
        read_points(text, "map.csv")
    (problem,) = str(error.value).splitlines()
    assert problem.startswith("map.csv: ")
    assert what in problem


def test_problems_are_listed_together_up_to_a_limit():
    with pytest.raises(DriverError) as error:
        read_points("signal,register,address\n" + "a,inpt,1\n" * 30, "map.csv")
    *_, last, rest = str(error.value).splitlines()
    assert (last.split(": ")[1], rest) == ("row 21", "map.csv: and 10 more problems")


@pytest.mark.parametrize("original", [plain_inverter(), *default_devices(ELEMENTS)])
def test_round_trip(original):
    assert device(read_points(write_points(original.points), "")).points == original.points


@given(st.text("=+-@'\",;\t #aé", max_size=6), st.floats(1e-15, 1e15), st.sampled_from([1, -1]))
def test_no_exported_cell_is_a_formula_and_all_come_back(name, scale, sign):
    original = device([point(f"{name}.p_kw", "input", 0, scale=sign * scale)])
    text = write_points(original.points)
    assert not any(cell.startswith(tuple("=+-@\t")) for row in csv.reader(io.StringIO(text)) for cell in row)
    assert device(read_points(text, "")).points == original.points


@given(st.lists(st.sampled_from([*PLAIN.split(","), *",,,;\"'\n\r\x00", "1e999", "9" * 400]), max_size=30))
def test_any_text_gives_valid_points_or_a_plain_error(pieces):
    with suppress(DriverError):
        assert device(read_points("signal,register,address,scale\n" + "".join(pieces), "")).points


def test_the_example_in_the_docs_passes():
    page = (Path(__file__).parents[3] / "docs" / "commissioning.md").read_text(encoding="utf-8")
    points = read_points(re.search(r"```csv\n(.*?)```", page, re.DOTALL)[1], "")
    assert check_devices([device(points)], [PV]) == []
