"""Tables as pandas, R and spreadsheet programs write them."""

import io
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from sdre import InputError, SdreWarning
from sdre.files.matrices import read_matrix

pd = pytest.importorskip("pandas")
openpyxl = pytest.importorskip("openpyxl")
pytestmark = pytest.mark.filterwarnings("error")
B = [[0.0, 2.0], [0.5, -1.0], [1.5, 0.25]]
FRAME = pd.DataFrame(B, columns=["u1", "u2"])


def quietly(read, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=SdreWarning):
        return read(*arguments, **options)


def saved_again(frame):
    return pd.read_csv(io.StringIO(frame.to_csv()))


FRAMES = {
    "plain": FRAME,
    "no names": pd.DataFrame(B),
    "named index": FRAME.rename_axis("index"),
    "index of states": FRAME.rename_axis("state"),
    "named index, no names": pd.DataFrame(B).rename_axis("index"),
    "index reset": FRAME.reset_index(),
    "sorted": FRAME.set_axis([7, 2, 4]).rename_axis("index"),
    "saved twice": saved_again(FRAME),
    "saved three times": saved_again(saved_again(FRAME)),
    "saved twice, no names": saved_again(pd.DataFrame(B)),
    "labels": pd.DataFrame(B, index=["x", "v", "θ"]),
    "labels in a column": FRAME.assign(name=["x", "v", "θ"])[["name", "u1", "u2"]],
    "units": FRAME.set_axis(pd.MultiIndex.from_arrays([["u1", "u2"], ["1/s", "%"]]), axis=1),
    "remarks": FRAME.assign(why=["first; or so, 2", None, "two\nlines"]),
    "remarks that are numbers": FRAME.assign(Notes=["42", None, None]),
    "no remarks yet": FRAME.assign(comment=None),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


@pytest.fixture(scope="module")
def read(folder):
    def read(text, role="B", **sizes):
        (folder / "m.txt").write_text(text, encoding="utf-8")
        return read_matrix(folder / "m.txt", default_key=role, **sizes).tolist()

    return read


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("name", FRAMES)
def test_data_frames(read, folder, name, index):
    for options in ({}, {"sep": "\t"}, {"sep": ";", "decimal": ","}):
        assert read(FRAMES[name].to_csv(index=index, **options), states=3) == B
    FRAMES[name].to_excel(folder / "m.xlsx", index=index or name == "units")
    assert read_matrix(folder / "m.xlsx", default_key="B", states=3).tolist() == B


@pytest.mark.parametrize(
    "text",
    [
        '"V1" "V2"\n"1" 0 2\n"2" 0.5 -1\n"3" 1.5 0.25',
        '"force" "torque"\n"4" 0 2\n"7" 0.5 -1\n"9" 1.5 0.25',
        '"1" 0 2\n"2" 0.5 -1\n"3" 1.5 0.25',
        "V1\tV2\n1\t0\t2\n2\t0.5\t-1\n3\t1.5\t0.25",
        '"a" "b"\n"x" 0 2\n"v" 0.5 -1\n"w" 1.5 0.25',
        '"";"V1";"V2"\n"1";0;2\n"2";0,5;-1\n"3";1,5;0,25',
        "u1,u2\n[1/s],10^3 N\n0,2\n0.5,-1\n1.5,0.25",
        "u1,u2\n-,-\n0,2\n0.5,-1\n1.5,0.25",
        "u1,u2\n,N\n0,2\n0.5,-1\n1.5,0.25",
        '"force\n[N]",u2\n0,2\n0.5,-1\n1.5,0.25',
        "0 2 the first mass\n0.5 -1\n1.5 0.25  % the last",
        "0,2,,see below\n0.5,-1,,n/a\n1.5,0.25",
        "Input matrix of the plant\n0 2\n0.5 -1\n1.5 0.25",
        "x [m]  v [m/s]\n0 2\n0.5 -1\n1.5 0.25",
        "u1,u2,index\n0,2,0.0\n0.5,-1,1.0\n1.5,0.25,2.0",
    ],
)
def test_r_units_and_remarks(read, text):
    assert read(text) == B


@pytest.mark.parametrize(
    ("text", "role", "sizes", "expected"),
    [
        ("index,u1\n0,0.0\n1,0.5\n2,1.5", "B", {}, [[0], [0.5], [1.5]]),
        ('"x"\n"1" 0\n"2" 0.5', "B", {}, [[0], [0.5]]),
        ("0,1.0,2.0\n1,3.0,4.0", "A", {}, [[1, 2], [3, 4]]),
        ("0,1\n1.0,2.0\n3.0,4.0", "A", {}, [[1, 2], [3, 4]]),
        ("0,1\n1,0", "A", {}, [[0, 1], [1, 0]]),
        ("0,1.0\n1,2.0", "y0", {}, [[1], [2]]),
        ("index,y\n0,1\n1,2", "y0", {}, [[1], [2]]),
        ("0\n1.0\n2.0", "y0", {"states": 2}, [[1], [2]]),
        ("0\n1.0\n2.0", "y0", {"states": 3}, [[0], [1], [2]]),
        ("0,0.0\n1,0.5", "B", {"inputs": 1}, [[0], [0.5]]),
        ("0,0.0\n1,0.5", "B", {"states": 2, "inputs": 2}, [[0, 0], [1, 0.5]]),
        ("0,1.0,0.0", "C", {"states": 2}, [[1, 0]]),
        ("u1,u2\n0,0.0\n1,0.5\n2,1.5", "B", {}, [[0, 0], [1, 0.5], [2, 1.5]]),
        ("t [s],x\n0,0.0\n1,0.5\n2,1.5", "table", {}, [[0, 0], [1, 0.5], [2, 1.5]]),
        ("0,0.0\n1,0.5", "table", {"states": 1}, [[0, 0], [1, 0.5]]),
        ("0,0.0\n1,0.5", "values", {"states": 1}, [[0], [0.5]]),
        ("0,0.0\n1,0.5", "times", {}, [[0], [0.5]]),
        ("-3,0\n1,2", "A", {}, [[-3, 0], [1, 2]]),
        ("i,v\n1,1.5", "C", {}, [[1, 1.5]]),
        ("Plant 7\nx,0\nv,2", "B", {}, [[0], [2]]),
        ("0.0,0.0\n1,0.5", "B", {}, [[0, 0], [1, 0.5]]),
    ],
)
def test_numbering_is_settled_without_a_word(read, text, role, sizes, expected):
    assert read(text, role, **sizes) == expected


@pytest.mark.parametrize(
    ("text", "role", "message", "expected"),
    [
        ("0,0.0\n1,0.5\n2,1.5", "B", "column.*read as part", [[0, 0], [1, 0.5], [2, 1.5]]),
        ("0,1,2\n1.0,0.0,0.0", "C", "row.*read as part", [[0, 1, 2], [1, 0, 0]]),
        ("mass,u\n0,0.0\n1,0.5\n2,1.5", "B", "left out", [[0], [0.5], [1.5]]),
        ("0\n0\n0\n1", "B", "left out", [[0], [0], [1]]),
        ("0,1\n1,2\n2,5", "y0", "decimal marks", [[0.1], [1.2], [2.5]]),
    ],
)
def test_numbering_in_doubt_is_warned_of(read, text, role, message, expected):
    with pytest.warns(SdreWarning, match=message):
        assert read(text, role, states=3) == expected


@pytest.mark.parametrize("text", ["1,#N/A\n2,#REF!", "1,nan\n2,nan", "0,0\n2,k", "u,note\n1,a\n,b"])
def test_faulty_entries_are_not_taken_for_remarks(read, text):
    with pytest.raises(InputError, match="line"):
        read(text)


@pytest.mark.parametrize("value", ["", "unknown", "-", "<b>20</b>"])
@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("corner", ["state", ""])
def test_a_first_row_without_a_number_is_no_heading(read, value, separator, corner):
    text = f"{corner},value\nroom,{value}\nwall,15.5".replace(",", separator)
    for table, states in ((text, None), (text, 2), (f"{text}\nroof{separator}9.5", 3)):
        with pytest.raises(InputError, match=r"line 2: 'room.* values are blank or text"):
            read(table, "y0", states=states)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("room,\nwall,15", [[15]]),
        ("y,a,b\nroom\nx,3,2\nv,4,5", [[3, 2], [4, 5]]),
        ("state,value\nroom,\nwall,15\nroof,9", [[15], [9]]),
    ],
)
def test_a_heading_that_may_be_a_row_is_warned_of(read, text, expected):
    with pytest.warns(SdreWarning, match="'room' may be a heading"):
        assert read(text, "y0") == expected


@pytest.mark.parametrize(
    ("line", "states"), [("name,K", 2), ("Inside", 2), ("name,[K]", None), (",K", None)]
)
def test_a_second_heading_over_labelled_rows(read, line, states):
    assert read(f"state,value\n{line}\nroom,20\nwall,15", "y0", states=states) == [[20], [15]]


def test_sheets_are_variables(folder):
    book, path = openpyxl.Workbook(), folder / "m.xlsx"
    book.active.append(["Read me"])
    book.create_sheet("Sheet2").append([1, 2.5])
    book.save(path)
    assert read_matrix(path, default_key="C").tolist() == [[1, 2.5]]
    book.create_sheet("R").append([3])
    book.create_sheet("Q").append([1, "=A1*2"])
    book.save(path)
    assert read_matrix(path, default_key="R") == 3
    assert read_matrix(path, "Sheet2").shape == (1, 2)
    with pytest.raises(InputError, match="Q, line 1: the formula in column 2 has no value"):
        read_matrix(path, "Q")


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.xlsx", "openpyxl", "excel"), ("a.h5", "h5py", "hdf5")]
)
def test_a_missing_library_names_its_extra(folder, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (folder / name).touch()
    with pytest.raises(InputError, match=rf"pip install .\.\[{extra}\]"):
        read_matrix(folder / name)


@settings(max_examples=200)
@given(arrays(float, (2, 3), elements=st.sampled_from([0, 1, 2, -3, 0.5])), st.booleans())
def test_small_whole_numbers_are_not_mistaken_for_labels(read, matrix, is_headed):
    for role, rows in {"A": matrix[:, :2], "B": matrix, "C": matrix.T}.items():
        lines = [";".join(f"{entry:g}" for entry in row) for row in rows]
        lines = [";".join(["i", "v", "w"][: rows.shape[1]])] * (is_headed and role != "C") + lines
        assert quietly(read, "\n".join(lines), role, states=2) == rows.tolist()


CELLS = ["", "", "0", "1", "2", "1.5", '"1"', "x", "V1", "index", "note", "-", "1/s", "%", '"']


@settings(max_examples=500)
@given(
    st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=4),
    st.sampled_from(",; \t"),
    st.sampled_from([None, "A", "B", "C", "y0"]),
    st.sampled_from([None, 1, 2]),
)
def test_any_table_gives_a_matrix_or_an_input_error(read, rows, separator, role, states):
    try:
        matrix = np.array(quietly(read, "\n".join(map(separator.join, rows)), role, states=states))
    except InputError as error:
        assert "m.txt" in str(error)
    else:
        assert matrix.ndim == 2 and matrix.size and np.isfinite(matrix).all()
