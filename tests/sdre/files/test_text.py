import gzip

import pytest

from sdre.files.text import read_text
from solvers.support.errors import InputError

TEXT = "# Température, 5 µm – €\nsigma: 1e-3\n"
UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.fixture
def read(tmp_path):
    def read(data, max_bytes=1000):
        (tmp_path / "file").write_bytes(data)
        return read_text(tmp_path / "file", max_bytes)

    return read


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff", "\ufeff\ufeff"])
@pytest.mark.parametrize("encoding", UNICODE)
def test_unicode_reads_the_same_however_it_was_saved(read, encoding, mark, newline):
    assert read((mark + TEXT.replace("\n", newline)).encode(encoding)) == TEXT


@pytest.mark.parametrize("text", ["", "1", "12", "# 一二三 模型\nn: 5\n"])
@pytest.mark.parametrize("encoding", UNICODE)
def test_short_and_non_latin_text_needs_no_mark(read, encoding, text):
    assert read(text.encode(encoding)) == text


def test_code_pages(read):
    assert read(TEXT.encode("cp1252") + b"\x1a") == TEXT
    assert read("# šťastný\nn: 5\n".encode("cp1250")).endswith("\nn: 5\n")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"a\nPK\x03\x04", "line 2.*not a text file"),
        (TEXT.encode("utf-16")[:-1], "not valid UTF-16"),
        (b"\xef\xbb\xbfa\xff", "byte 4 is not valid UTF-8"),
        (b"a" * 1001, "limit of 1,000 bytes"),
    ],
)
def test_what_is_not_text_is_refused(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_the_limit_is_inclusive_and_reserves_nothing(read):
    assert read(b"abc", 3) == read(b"abc", 10**15) == "abc"


@pytest.mark.parametrize("name", ["missing", ".", "a\0b"])
def test_unreadable_paths(tmp_path, name):
    with pytest.raises(InputError, match="cannot be read"):
        read_text(tmp_path / name, 10)


def test_gzipped_text_is_unpacked_within_the_limit_and_damage_is_named(tmp_path):
    path, packed = tmp_path / "file.GZ", gzip.compress(b"1 2\r\n" * 1000)
    path.write_bytes(packed)
    assert read_text(path, 5000) == "1 2\n" * 1000
    with pytest.raises(InputError, match="longer than the limit"):
        read_text(path, 4999)
    for damaged in (b"1 2", packed[:20], packed[:10] + b"\xff" * 30, packed[:-8] + bytes(8)):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged or not gzipped"):
            read_text(path, 5000)
