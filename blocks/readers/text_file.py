"""Reading a user's text file, in whichever encoding their tools saved it."""

from __future__ import annotations

import codecs
import os

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it goes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"MATLAB 5.0 MAT": "a binary MAT-file",
    b"MATLAB 7.3 MAT": "a binary MAT-file",
}


def read_text(path: str | os.PathLike[str], *, megabytes: int, remedy: str) -> str:
    """The file's text with ``\\n`` line ends. ``remedy`` says what to do with a binary file."""
    limit = megabytes * 10**6
    with open(os.path.expanduser(path), "rb") as file:
        too_large = os.fstat(file.fileno()).st_size > limit
        data = b"" if too_large else file.read(limit + 1)
    if too_large or len(data) > limit:
        raise ValueError(f"the file is over the limit of {megabytes} MB: keep only what you need")
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"the file is {kind}, not text: {remedy}")
    text = _decode(data).rstrip("\x1a\0")  # DOS's end-of-file mark, and a logger's unused space
    if "\0" in text:
        raise ValueError(f"the file holds binary data, not text: {remedy}")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    start = data[:400]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) // 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
