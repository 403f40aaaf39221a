"""Reading a user's text file, in whichever encoding their tools saved it."""

from __future__ import annotations

import codecs
import os

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it goes first
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # zip, Excel and gzip


def read_text(path: str | os.PathLike[str], *, megabytes: int, remedy: str) -> str:
    """The file's text with ``\\n`` line ends. ``remedy`` says what to do with a binary file."""
    limit = megabytes * 10**6
    with open(os.path.expanduser(path), "rb") as file:
        size = os.fstat(file.fileno()).st_size
        # `read` first sets aside all that it is asked for, and Windows commits that memory.
        data = b"" if size > limit else file.read(size + 1)
        if len(data) > size:  # a pipe, or a log that is growing
            data += file.read(limit - size)
    if max(size, len(data)) > limit:
        raise ValueError(f"the file is over the limit of {megabytes} MB: keep only what you need")
    text = _decode(data).rstrip("\x1a\0")  # DOS's end-of-file mark, and a logger's unused space
    if "\0" in text or data.startswith(_BINARY):
        raise ValueError(f"the file is binary, such as a workbook, archive or MAT-file: {remedy}")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return data.decode(encoding, errors="replace")
    start = data[:400]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) // 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
