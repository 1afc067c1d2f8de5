import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdre import InputError
from sdre.files.yaml_text import dump, parse

LEAVES = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()
LOOKALIKES = st.sampled_from(["1e-3", "no", "nan", "010", "−1", "a:\tb", "a\u00a0b", "~", "x # y"])
KEYS = st.text("abc_1", min_size=1)
DATA = st.recursive(
    LEAVES | LOOKALIKES,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=10,
)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("1E+3", 1000.0),
        ("-.5", -0.5),
        ("−2", -2),
        ("010", 10),
        ("1_000", 1000),
        ("1:30", "1:30"),
        ("2024-01-01", "2024-01-01"),
        ("'1e-3'", "1e-3"),
        ("No", False),
        ("", None),
        ("\u00a05\t# note", 5),
        ("\t5\t", 5),
    ],
)
def test_scalars(text, value):
    found = parse(f"key: {text}", "f").value["key"]
    assert (found, type(found)) == (value, type(value))


def test_lines_aliases_and_merges():
    document = parse("---\na: &x {p: 1, q: 2}\n\nb:\n  <<: *x\n  q: 3\n---\n", "f")
    assert document.value == {"a": {"p": 1, "q": 2}, "b": {"p": 1, "q": 3}}
    assert (document.lines["a.p"], document.lines["b.q"]) == (2, 6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a:\n  b: 1\n  b: 2", r"line 3: a.b is repeated \(first on line 2\)"),
        ("a: 1\nb: !!python/name:math.pi", "line 2: remove the tag"),
        ("a:\n\tb: 1", "line 2: .*indent with spaces"),
        ("a: 1\n  b: 2", "line 2: .*check the indentation"),
        ("a: [1, 2\nb: 3", "line 2: .*from line 1"),
        ('a: "C:\\data"', "single quotes"),
        ("a: 1\n---\na: 2", "line 2: a second document"),
        ("a: &x [*x]", "no finished &x"),
        ("[1]: 2", "plain name"),
        ("a: 1\nb: \x7f", "line 2: remove the control character"),
        ("[" * 5000, "deeper than the limit"),
        ("a: &a [[[[[[[[[[[[1]]]]]]]]]]]]\nb: [[[[[[[[[[[[*a]]]]]]]]]]]]", "line 2: nested deeper"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, "f")


def test_aliases_count_at_their_expanded_size():
    lines = [f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 10)}]" for i in range(12)]
    with pytest.raises(InputError, match="line 7: more than 250,000 values"):
        parse("\n".join(["a0: &a0 1", *lines]), "f")


@settings(max_examples=150)
@given(st.dictionaries(KEYS, DATA, max_size=3))
def test_what_is_written_reads_back(data):
    assert parse(dump(data), "f").value == data


@settings(max_examples=300)
@given(st.text("ab1:-[]{},&*!<?|>'\"#%\\ \n\t.e", max_size=30))
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(InputError):
        assert all(line >= 1 for line in parse(text, "f").lines.values())
