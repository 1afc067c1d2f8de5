import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from sdre.files.matrices import read_matrix
from solvers.support.errors import InputError

M = [[0, 1.5, -2], [1234.5, 0.003, 4]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("csv") / "matrix.CSV"

    def read(text, role=None, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_matrix(path, default_key=role).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5,-2\n1234.5,3e-3,4",
        "0;1,5;-2\r\n1234,5;3,00E-03;4\r\n",
        "0;1,5;-2\n1.234,5;0,003;4",
        "0;1,5;−2\n1\u202f234,5;0,003;4",
        "0;1,5;-2\n1 234,5;0,003;4",
        "0;1.5;-2\n1'234.5;0.003;4",
        '"0","1,5","-2"\n"1234,5","0,003","4"',
        '0,1.5,-2\n"1,234.5",0.003,4',
        "0\t1,5\t-2\n1234,5\t0,003\t4",
        "0|1.5|-2\n1234.5|0.003|4",
        "   0    1.5  -2\n1234.5 3.0D-03  +4 ",
        "0 1,5 -2\n1234,5 0,003 4",
        "0, 1.5,\t-2;\n1234.5, .003, 4.;",
        "\ufeffsep=:\n0:1.5:-2\n1234.5:0.003:4",
        "Plant 7; gains, revised;;\n;;\nx1;x2;x3\n[m];[-];°C\n0;1,5;-2\n;;\n1234,5;0,003;4\n;;\n",
        "# saved 2024, run 3\n0,1.5,-2\n\n% 9,9,9\n1234.5,0.003,4",
        "State 1,State 2,State 3\nm,-,kg\n０,１．５,-2\n1234.5,0.003,4",
        "```csv\n0,1.5,-2\n1234.5,0.003,4\n```\n",
        "The gains\n~~~\n0 1.5 -2\n1234.5 0.003 4\n~~~",
        "```\n| a | b | c |\n|:--|:-:|--:|\n| 0 | 1.5 | -2 |\n| 1234.5 | 0.003 | 4 |\n```",
        "&theta;,0,1.5,-2\nR&amp;D,1234.5,0.003,4",
        "<i style='color:red;'>x</i>,0,1.5,-2\n<a href=\"a,b\">v</a>,1234.5,0.003,4",
        "<font size=2>x</font> 0 1.5 -2\nx<sub>2</sub> 1234.5 0.003 4",
        "<code>f(1);</code>,0,1.5,-2\nv,1234.5,0.003,4",
        "</td>x,0,1.5,-2\n<!-- old -->v,1234.5,0.003,4",
        "R&D;0;1,5;-2\nk&rho;1234,5;0,003;4",
        ",,0,1.5,-2,,\n,,1234.5,0.003,4,,",
        ",a,b,c\nx1,0,1.5,-2\nx2,1234.5,0.003,4",
        ",0,1,2\n0,0,1.5,-2\n1,1234.5,0.003,4",
        '"","V1","V2","V3"\n"1",0,1.5,-2\n"2",1234.5,0.003,4',
    ],
)
def test_spellings_of_one_matrix(read, text):
    assert read(text) == M


@pytest.mark.parametrize(
    ("text", "role", "expected"),
    [
        ("0,1\n0,0", "A", [[0, 1], [0, 0]]),
        ("&theta;,20\n&phi;,15", "y0", [[20], [15]]),
        ("0,5", "R", [[0.5]]),
        ("1,0", "C", [[1, 0]]),
        ("1,5", "y0", [[1, 5]]),
        ("1,5\n2\n-0,5", "y0", [[1.5], [2], [-0.5]]),
        ("1,5\n2,05", "B", [[1.5], [2.05]]),
        ("u1,u2\n1,5\n2,5", "B", [[1, 5], [2, 5]]),
        ("sep=,\n1,5\n2,5", "B", [[1, 5], [2, 5]]),
        ("sep=;\n1,5\n2,5", "B", [[1.5], [2.5]]),
        ("1,5\n2,-5", "B", [[1, 5], [2, -5]]),
        ("force\n1.234\n2", "B", [[1.234], [2]]),
        ("1,234;2\n3;4", "B", [[1.234, 2], [3, 4]]),
        ("1.234;2.000,5", "B", [[1234, 2000.5]]),
        ("0,1,2\n3,4,5", "B", [[0, 1, 2], [3, 4, 5]]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*may be a data frame")
def test_doubt_is_settled_by_evidence(read, text, role, expected):
    assert read(text, role) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n2,5", "line 1: '1,5' may be two numbers.*sep=;"),
        ("1\n2,5", "line 2: '2,5' may be two numbers"),
        ("1 234\n2 500", "line 1: '1 234' may be one number or several"),
        ("1;2\n1.234;4", "line 2: '1.234' may be 1234 or 1.234"),
        ("1,5;2\n1.234;4", "line 2: '1.234' may be 1234"),
        ('1,"1,234"\n3,4', "line 1: '1,234' may be 1234"),
        ("1,5;2\n3.5;4", "line 2: '3.5' has another decimal mark than '1,5' on line 1"),
        ("1,05,2,5\n3,5,4,5", "line 1: '1,05' looks like one number"),
        ("1,2,3\n4,,6", "line 2: entry 2 is empty"),
        (",2,3\n4,5,6", "line 1: entry 1 is empty"),
        ("1,2,3\n4,5", "line 2: .* has 2 entries, but line 1 has 3"),
        ("1,2,3\na,b,c\n4,5,6", "line 2: 'a b c' stands where numbers should"),
        ("1,2,x\n4,5,6", "line 1: 'x' is not a real number"),
        ("x,2,3\n4,5,6", "line 1: 'x' is not a real number"),
        (",a,b\n7,1,2\n9,3,4", "line 2: '7' is in a column with no heading"),
        ("1.5,1e999", "line 1: '1e999' is too large"),
        ("about 0.5\n2.5", "line 1: 'about 0.5' may be a heading or an entry"),
        ('1.5\n""\n2.5', "line 2: the cell is empty"),
        ("a,b,c\n1,2.5,\n3,4,", "line 2: has 2 entries under the 3 headings"),
        ("x1,1\nx2,2\nTotal,3", "line 3: 'Total' is no part of a matrix"),
        ("a,b,Sum\n1,2,3", "line 1: 'Sum' is no part of a matrix"),
        ("1.5,2-", "line 1: '2-' is not a real number"),
        ("```\n1.5,2", "line 1: '```' is a Markdown fence"),
        ("```\n1.5,2\n```\n```\n3,4\n```", "line 3: '```' is a Markdown fence"),
        ("```\n1.5,2\n```\n3,4", "line 3: '```' is a Markdown fence"),
        ("", "holds no numbers"),
        ("a,b\n", "holds no numbers"),
        ("Table 1", "line 1: 'Table 1' is read as text"),
    ],
)
def test_doubt_is_refused_with_its_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, "B")


@pytest.mark.parametrize(
    "text",
    [
        "room 20\nwall -1.5",
        "Temperatures\nroom   2e1\nwall  -1.5\n",
        "place value\nroom: 20\nwall: -1.5",
        '"living room" 20\n"north wall" -1.5',
        "room 20 warm\nwall -1.5 cold",
    ],
)
def test_one_column_with_labels_set_off_by_spaces(read, text):
    assert read(text, "y0") == [[20], [-1.5]]


@pytest.mark.parametrize(
    "cell", ["NaN", "inf", "#N/A", "#DIV/0!", "####", "=1/3", "5%", "2 kg", "1+2i", "pi", "(1.5)"]
)
@pytest.mark.parametrize("width", [1, 3])
def test_a_faulty_first_row_is_not_taken_for_a_header(read, cell, width):
    with pytest.raises(InputError, match="line 1"):
        read(",".join([cell] * width) + "\n" + ",".join(["1.5"] * width))


@settings(max_examples=150)
@given(
    matrix=arrays(
        float,
        st.tuples(st.integers(1, 4), st.integers(1, 4)),
        elements=st.floats(allow_nan=False, allow_infinity=False)
        | st.integers(-(10**6), 10**6).map(lambda thousandths: thousandths / 1000),
    ),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    header=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_saved_matrix_is_read_exactly_or_called_ambiguous(
    read, matrix, dialect, header, encoding
):
    separator, mark = dialect
    rows = [[repr(value).replace(".", mark) for value in row] for row in matrix.tolist()]
    rows = [[f"é{index}" for index in range(matrix.shape[1])]] * header + rows
    try:
        result = read("\r\n".join(separator.join(row) for row in rows), encoding=encoding)
    except InputError as error:
        assert dialect != ",." and " may be " in str(error)
    else:
        assert result == matrix.tolist()


@settings(max_examples=300)
@given(st.text('0123,,;;..\t "\n\n-e#xsep=', max_size=25))
def test_any_text_gives_a_matrix_or_an_input_error(read, text):
    try:
        matrix = np.array(read(text))
    except InputError as error:
        assert "matrix.CSV" in str(error)
    else:
        assert matrix.ndim == 2 and matrix.size and np.isfinite(matrix).all()
