"""Decode a user's text file, however their editor or spreadsheet saved it."""

import codecs
import gzip
import os
import re
import zlib

from solvers.support.errors import InputError

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL_CHARACTERS = [chr(code) for code in (*range(9), *range(14, 32))]
_ASCII = re.compile(r"[\t\n\r -~]")
_BLOCK_BYTES = 1 << 20


def read_text(path: str | os.PathLike[str], max_bytes: int, remedy: str = "") -> str:
    """Return a file's text, unzipped, with no byte-order mark and plain newlines.

    UTF-8, UTF-16 and UTF-32 are recognised with or without a mark. Anything else is read as
    Windows-1252, which agrees with the other code pages on digits, punctuation and ASCII letters.
    """
    data = _read_bytes(path, max_bytes, remedy)
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding, "replace" if encoding == "cp1252" else "strict")
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}: byte {error.start} is not valid {encoding.upper()}, so the file is damaged "
            "or is not text. Save it again as UTF-8 text."
        ) from None
    # DOS tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if found := [character for character in _CONTROL_CHARACTERS if character in text]:
        line = text.count("\n", 0, text.index(found[0])) + 1
        raise InputError(
            f"{path}, line {line}: the control character {found[0]!r} suggests that this is not "
            "a text file. Save it as UTF-8 text."
        )
    return text


def _read_bytes(path: str | os.PathLike[str], max_bytes: int, remedy: str) -> bytearray:
    # In blocks, because read(max_bytes) reserves max_bytes however short the file is.
    data, is_zipped = bytearray(), os.fspath(path).lower().endswith(".gz")
    try:
        with gzip.open(path) if is_zipped else open(path, "rb") as file:
            while len(data) <= max_bytes and (block := file.read(_BLOCK_BYTES)):
                data += block
    except (OSError, ValueError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        advice = "It is damaged or not gzipped; save it again" if is_zipped else "Check the path"
        raise InputError(f"{path}: cannot be read ({cause}). {advice}.") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: longer than the limit of {max_bytes:,} bytes{remedy}.")
    return data


def _encoding_of(data: bytearray) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Text in a wide encoding has zero bytes, and its ASCII shows up in the right one alone.
    head = data[:4096]
    if 0 in head:
        counts = {name: len(_ASCII.findall(head.decode(name, "replace"))) for _, name in _MARKS}
        wide = max(("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"), key=counts.__getitem__)
        if counts[wide] > counts["utf-8"] // 8:
            return wide
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
