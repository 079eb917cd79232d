"""The ways of writing one case, as text and as a MAT-file."""

import zlib

import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat, savemat

from gridkeel.netfiles.matpower import matfile
from gridkeel.netfiles.matpower.matlab import interpret
from tests.engine.netfiles.cases import DATA, TINY, contents, refusal, tiny, written

SPELLINGS = {
    "another_struct_name": TINY.replace("mpc", "grid"),
    "script": TINY.partition("\n")[2],
    "commas": TINY.replace("0 ", "0, "),
    "no_semicolons": TINY.replace(";", ""),
    "continuations": TINY.replace(" 110 ", " ... kV\n110 "),
    "comments": TINY.replace(";\n", "; % it's ] not ... code\n"),
    "block_comments": TINY + "%{\nmpc.baseMVA = 1;\n %{\n %}\nmpc.baseMVA = 2;\n%}\n",
    "cell_array": TINY + "mpc.bus_name = {\n'a % }';\n'it''s'; \"c\"};\nend\n",
    "sums_in_rows": TINY.replace("90 30", "100 - 10 60/2"),
    "named_columns": TINY.replace("90 30", "9 3") + "define_constants\nmpc.bus(end, PD:QD) = 10 * mpc.bus(3, [PD QD]);",
    "added_row": TINY.replace("  2 0 0 3 0.03 20 0;\n", "") + "mpc.gencost = [mpc.gencost; 2 0 0 3 0.03 20 0];",
    "version_1": TINY.replace("function mpc", "function [baseMVA, bus, gen, branch, areas, gencost]").replace(
        "mpc.", ""
    ),
}


@pytest.fixture
def plain(tmp_path):
    return contents(written(tmp_path, TINY))


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name, plain, tmp_path):
    assert contents(written(tmp_path, SPELLINGS[name])) == plain


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding, plain, tmp_path):
    path = tmp_path / "TINY.M"
    path.write_bytes(f"% Zürich\n{TINY}".replace("\n", "\r\n").encode(encoding))
    assert contents(path) == plain


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2, 1-2]", [[-1, -1]]),
        ("[pi (2)]", [[np.pi, 2]]),
        ("[-2^2, 2^-1, 2^3^2, 8/2/2]", [[-4, 0.5, 64, 2]]),
        ("1./[2 4]'", [[0.5], [0.25]]),
        ("[Inf -Inf .5 5. 1E+2]", [[np.inf, -np.inf, 0.5, 5, 100]]),
        ("5:-2:0", [[5, 3, 1]]),
    ],
)
def test_arithmetic_follows_matlab(text, value):
    assert interpret(f"x = {text};").fields["x"].tolist() == value


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "mpc = 3;",
        "disp('hello')",
        "if true",
        "mpc.bus(:, PD) = 0;",
        "mpc.bus(4, 3) = 1;",
        "mpc.bus(2, :) = [];",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);",
        "x = sqrt(-1);",
        "x = 1 + 2i;",
        "x = [1 2",
        "x = {'a'",
        "%{",
        "return; mpc.baseMVA = 1;",
        "x = 1:19999999; y = [x x];",
        "x = " + "(" * 500,
    ],
    ids=lambda statement: statement[:30],
)
def test_what_is_not_understood_is_refused_by_line(statement, tmp_path):
    assert refusal(written(tmp_path, TINY + statement)).startswith("line 22: ")


def test_a_short_row_is_named(tmp_path):
    assert "line 5: this row has 12 numbers" in refusal(written(tmp_path, TINY.replace("1 3 0 0 0 0", "1 3 0 0 0")))


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("struct", ["mpc", "grid", None])
def test_mat_files(struct, compressed, plain, tmp_path):
    case = tiny() | {"bus_name": np.array(["a", "b", "c"], dtype=object), "baseMVA": np.uint8(100)}
    savemat(tmp_path / "tiny.mat", {struct: case} if struct else case, do_compression=compressed)
    assert contents(tmp_path / "tiny.mat") == plain


def test_a_mat_file_that_matlab_wrote():
    path = DATA.parent / "lib" / "t" / "soln9_opf.mat"
    ours, theirs = matfile.decode(path.read_bytes()).fields, loadmat(path)
    assert len(ours) >= 3
    for name, value in ours.items():
        np.testing.assert_array_equal(value, theirs[name])


def test_added_constraints_in_a_mat_file(tmp_path):
    savemat(tmp_path / "tiny.mat", {"mpc": tiny() | {"A": sparse.csc_array(np.eye(2))}})
    assert 'field "A"' in refusal(tmp_path / "tiny.mat")


def test_other_kinds_of_mat_file(tmp_path):
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert "-v7" in refusal(tmp_path / "new.mat")


def test_a_mat_file_that_unpacks_past_the_limit(tmp_path):
    packed = zlib.compress(bytes(matfile.MAX_UNPACKED_BYTES + 1), 1)
    tag = np.array([15, len(packed)], dtype="<u4").tobytes()
    (tmp_path / "big.mat").write_bytes(bytes(124) + b"\x00\x01IM" + tag + packed)
    assert "unpacks to more than 64 MiB" in refusal(tmp_path / "big.mat")
