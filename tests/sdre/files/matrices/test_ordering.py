"""Tables that are labelled with the model's names."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdre import InputError, SdreWarning
from sdre.files.matrices import read_matrix

pytestmark = pytest.mark.filterwarnings("error")
TABLE = [[0, 15, 20], [1, 16, 22]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("names") / "m.csv"

    def read(text, role="table", names=("wall", "room"), encoding="utf-8", **known):
        path.write_bytes(text.encode(encoding))
        known = {"states": len(names), "input_names": ("heater", "fan")} | known
        return read_matrix(path, default_key=role, state_names=names, **known).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "t,wall,room\n0,15,20\n1,16,22",
        "t,room,wall\n0,20,15\n1,22,16",
        "Zeit;Room (°C);WALL [°C]\n0;20;15\n1;22;16",
        "Set-points\n\nt,room,wall\ns,K,K\n0,20,15\n1,22,16",
        "room,wall,time\n20,15,0\n22,16,1",
        "# t,room,wall\n0 20 15\n1 22 16",
        "t [s]  room [K]  wall [K]\n0 20 15\n1 22 16",
        ",t,room,wall\n0,0,20,15\n1,1,22,16",
        ",room,wall\n0,20,15\n1,22,16",
        ",room,wall\n0.0,20,15\n1.0,22,16",
        "index,room,wall\n0,20,15\n1,22,16",
        ",0,1\n0.0,15,20\n1.0,16,22",
        "t,x1,x2\n0,15,20\n1,16,22",
        "# for the room\n0,15,20\n1,16,22",
    ],
)
def test_a_set_point_table(read, text):
    assert read(text) == TABLE


@pytest.mark.parametrize(
    ("names", "header", "encoding"),
    [
        (("c", "T"), "t,T,c", "utf-8"),
        (("c", "T"), ",T,c", "utf-8"),
        (("σ₁", "σ₂"), "t,σ2,σ1", "utf-8"),
        (("x", "X"), "t,X,x", "utf-8"),
        (("x[0]", "x[1]"), "t,x[1],x[0]", "utf-8"),
        (("flow rate (l/s)", "level (m)"), "t,level,flow_rate", "utf-8"),
        (("각도", "속도"), "시간,속도,각도", "cp949"),
    ],
)
def test_spellings_of_names(read, names, header, encoding):
    assert read(f"{header}\n0,20,15\n1,22,16", names=names, encoding=encoding) == TABLE


@pytest.mark.parametrize(
    ("text", "role", "expected"),
    [
        ("room,wall\n20,15", "y0", [[15, 20]]),
        ("state,value\nroom,20\nwall,15", "disturbance", [[15], [20]]),
        ("20,room\n15,wall", "set_point", [[15], [20]]),
        ("room;wall\n1;2\n3;4", "Q", [[4, 3], [2, 1]]),
        (";wall;room\nroom;1;2\nwall;3;4", "A", [[3, 4], [1, 2]]),
        (";fan;heater\nroom;1;2\nwall;3;4", "B", [[4, 3], [2, 1]]),
        ("fan;heater\n1;2\n3;4", "B", [[2, 1], [4, 3]]),
        (";room;wall\nroom;1;0\nwall;0;2", "C", [[0, 1], [2, 0]]),
        ("room;1\nwall;0", "C", [[0], [1]]),
        ("room;wall\n1;2\n3;4", "values", [[2, 1], [4, 3]]),
        ("fan;heater\n3;4", "high", [[4, 3]]),
        (";low;high\nfan;-1;2\nheater;-3;4", "limits", [[-3, 4], [-1, 2]]),
        ("room;wall\n1;0\n0;2", "V", [[1, 0], [0, 2]]),
    ],
)
def test_every_kind_of_matrix(read, text, role, expected):
    assert read(text, role) == expected


@pytest.mark.parametrize("header", ["t,inside,outside", "t,wall,outside", "t,x2,x1"])
def test_unknown_labels_are_warned_of(read, header):
    with pytest.warns(SdreWarning, match="state_names are 'wall', 'room', so .* order of the file"):
        assert read(f"{header}\n0,15,20\n1,16,22") == TABLE


@pytest.mark.parametrize(
    ("text", "role"),
    [
        ("t,room,outside\n0,1,2", "table"),
        ("t,wall,wall\n0,1,2", "table"),
        ("t,wall\n0,1", "table"),
        ("room,wall\n0,1", "table"),
        ("wall\n20", "y0"),
        ("state,value\nroom,\nwall,15", "y0"),
        ("room;1;2\nwall;3;4", "values"),
        ("room;wall\n1;2\n3;4", "stiffness"),
    ],
)
def test_labels_that_contradict_the_names_are_refused(read, text, role):
    with pytest.raises(InputError, match=r"labelled|a row for each state"):
        read(text, role)


def test_a_plants_own_argument_is_reordered_with_a_warning(read):
    with pytest.warns(SdreWarning, match="order of the model's names"):
        assert read("room;wall\n3;4", "capacity") == [[4, 3]]
    assert read("t;room;wall\n5;3;4", "record") == [[5, 3, 4]]


@settings(max_examples=30)
@given(st.permutations(range(4)), st.permutations(range(4)))
def test_any_order_of_rows_and_columns(read, rows, columns):
    A, names = np.arange(16).reshape(4, 4) + 0.5, np.array(["x", "v", "θ", "ω"])
    lines = [["", *names[columns]], *([names[row], *map(str, A[row, columns])] for row in rows)]
    assert read("\n".join(map(",".join, lines)), "A", names.tolist()) == A.tolist()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('Start\n""\nvalue\n1.5\n2.5', "utf-8"),
        ('Start\n""\n1.5\n2.5', "utf-8"),
        ("left\tmass,1.5\nright mass,2.5", "utf-8"),
        ("name,value\nmass\t1,1.5\nmass\t2,2.5", "utf-8"),
        ('"left\tmass";1,5\nright;2,5', "utf-8"),
        ("각도,1.5\n가속도,2.5", "cp949"),
        ("값\n1.5\n2.5", "cp949"),
    ],
)
def test_awkward_labels_of_one_column(read, text, encoding):
    assert read(text, "y0", (), encoding, states=2) == [[1.5], [2.5]]


@pytest.mark.parametrize("states", [None, 3])
def test_a_blank_row_that_may_be_a_missing_entry(read, states):
    with pytest.raises(InputError, match=r"line 2: may be a blank row .* or a first entry"):
        read('y0\n""\n1.5\n2.5', "y0", (), states=states)
