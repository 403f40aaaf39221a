"""Finding the table in a delimited text file: its delimiter, header and rows of data."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ppdzd_blocks.blocks.readers import timestamps
from ppdzd_blocks.blocks.readers.csv_numbers import is_number
from ppdzd_blocks.support.checks import Array

EMPTY, TEXT, NUMBER, DATE, CLOCK, STAMP = "empty", "text", "number", "date", "clock", "stamp"
TIMES = (DATE, CLOCK, STAMP)

MAX_COLUMNS, MAX_LINE = 10_000, 1_000_000
_SAMPLE_ROWS, _SAMPLE_CELLS = 300, 50_000  # the layout is found from this much of the file
_CHUNK_CELLS = 100_000
_DELIMITERS = "\t;|, "  # the first that splits most rows wins: 1,5;2,5 has two cells
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_LONG_LINE = re.compile(rf"^.{{{MAX_LINE + 1}}}", re.M)
_UNIT = re.compile(
    r"|[\[(].*[\])]|%|-|\u00b0.?|deg.?.?|[mu\u00b5]?s|sec|min|h|[kM]?(?:Wh?|VAr?|var|V|A)|Hz|p\.?u\.?"
    r"|[kM]?W/m.*|m/s|TS|RN|Avg|Smp|Min|Max|Tot|Std"
)

Row = tuple[int, list[str]]


class Column:
    """A column's cells, packed into a few long strings to save memory."""

    def __init__(self) -> None:
        self.packed: list[str] = []

    def chunks(self) -> Iterator[list[str]]:
        return (chunk.split("\0") for chunk in self.packed)

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(self.chunks())


class Table:
    """The layout of a file, found from its first rows.

    Attributes:
        names: Each column's heading, or its position if the file has no header.
        headings: Each column's heading with whatever stands under it, such as a unit.
        kinds: What each column mostly holds.
        sample: The first rows of data.
    """

    def __init__(self, text: str, words: set[str], wanted: list[str]) -> None:
        self.text, self.words = text, words
        if long := _LONG_LINE.search(text):
            row = text.count("\n", 0, long.start()) + 1
            raise ValueError(f"row {row} is over the limit of {MAX_LINE:,} characters")
        samples = {delimiter: self._sample(delimiter) for delimiter in _DELIMITERS}
        scores = {key: sum(_has_data(row[2]) for row in rows) for key, rows in samples.items()}
        best = max(scores.values())
        self.delimiter = next((key for key in scores if 2 * scores[key] > best), ",")
        sample = samples[self.delimiter]
        data = [kinds for _, _, kinds in sample if _has_data(kinds)]
        if not data:
            raise ValueError(
                f"found no row with a time and a number in the first {_SAMPLE_ROWS}: a profile "
                "needs both, in columns separated by commas, semicolons, tabs or spaces"
            )
        self.kinds = [_usual(kinds) for kinds in itertools.zip_longest(*data, fillvalue=EMPTY)]
        times = [i for i, kind in enumerate(self.kinds) if kind in TIMES]
        self._key = times[0] if times else self.kinds.index(NUMBER) if NUMBER in self.kinds else 0

        start = self._start([kinds for _, _, kinds in sample])
        self._first_row = sample[start][0]
        self.sample = [cells for _, cells, _ in sample[start:]]
        self._above = [cells for _, cells, _ in sample[:start]]
        header = self._header(wanted)
        self.has_header = bool(header)
        # Without a header, the usual row says how many columns there are.
        usual = Counter(map(len, data)).most_common(1)[0][0]
        width = len(header[0]) if header else usual
        self.kinds = (self.kinds + [EMPTY] * width)[:width]
        self.names = [_name(cell) for cell in header[0]] if header else list(map(str, range(width)))
        self.headings = [" ".join(row[i] for row in header if i < len(row)) for i in range(width)]

    def read(self, columns: list[int], time: int, notes: list[str]) -> tuple[Array, list[Column]]:
        """The number in the file of each row of data, and the cells of the given columns."""
        numbers: list[int] = []
        packed = [Column() for _ in columns]
        rows = self._data(time, notes)
        while chunk := list(itertools.islice(rows, _CHUNK_CELLS // len(self.names))):
            numbers.extend(number for number, _ in chunk)
            for index, column in zip(columns, packed, strict=True):
                column.packed.append("\0".join([cells[index] for _, cells in chunk]))
        if not numbers:
            raise ValueError(f"column {self.names[time]!r} holds no times: choose one with time=")
        return np.array(numbers, dtype=float), packed

    def _data(self, time: int, notes: list[str]) -> Iterator[Row]:
        width = len(self.names)
        above = {tuple(cells) for cells in self._above}
        footer: list[Row] = []
        for number, cells in self._rows(self.delimiter):
            if number < self._first_row:
                continue
            if len(cells) < width:
                cells += [""] * (width - len(cells))
            if not cells[time].lstrip()[:1].isdigit():
                stripped = tuple(cell.strip().lstrip("\ufeff") for cell in cells)
                if not any(stripped) or any(_trim(stripped) == _trim(row) for row in above):
                    continue  # an empty row, or the header again where two files were joined
                if stripped[0].startswith("#") and stripped[0].casefold() not in self.words:
                    continue
                if self._kind(stripped[time]) in (TEXT, EMPTY):
                    footer.append((number, cells))
                    continue
            if footer:
                raise ValueError(
                    f"row {footer[0][0]}: {footer[0][1][time].strip()[:60]!r} in column "
                    f"{self.names[time]!r} is not a time: correct or remove the row"
                )
            if len(cells) > width and "".join(cells[width:]).strip():
                raise ValueError(
                    f"row {number} has {len(cells)} cells and the table has {width} columns: "
                    f"put quotes round any cell that contains {self.delimiter!r}, "
                    "or give every column a heading"
                )
            yield number, cells
        if footer:
            notes.append(
                f"left out {len(footer)} row{'s' * (len(footer) > 1)} at the end with no time, "
                f"from row {footer[0][0]}"
            )

    def _rows(self, delimiter: str) -> Iterator[Row]:
        lines = (match[0] for match in _LINE.finditer(self.text))
        if delimiter == " ":
            lines = (line.strip().removeprefix("# ") + "\n" for line in lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        swallowed = re.compile(rf"\n[ \"]*\d[^\n]*{re.escape(delimiter)}")
        number = 1
        try:
            for cells in reader:
                if reader.line_num > number and any(map(swallowed.search, cells)):
                    raise csv.Error
                if cells:
                    yield number, cells
                number = reader.line_num + 1
        except csv.Error:
            raise ValueError(
                f"row {number} has a quote that is never closed, or an overlong cell: correct it"
            ) from None

    def _sample(self, delimiter: str) -> list[tuple[int, list[str], list[str]]]:
        sample: list[tuple[int, list[str], list[str]]] = []
        seen = 0
        rows = self._rows(delimiter)
        while len(sample) < _SAMPLE_ROWS and (seen < _SAMPLE_CELLS or len(sample) < 20):
            try:
                number, cells = next(rows)
            except (
                StopIteration,
                ValueError,
            ):  # reading the data reports it, if this delimiter wins
                break
            if len(cells) > MAX_COLUMNS:
                if delimiter == " ":
                    break
                raise ValueError(f"row {number} is over the limit of {MAX_COLUMNS:,} columns")
            cells = [cell.strip() for cell in cells]
            if any(cells):
                sample.append((number, cells, [self._kind(cell) for cell in cells]))
                seen += len(cells)
        return sample

    def _kind(self, cell: str) -> str:
        if cell.casefold() in self.words:
            return EMPTY
        if is_number(cell):
            return NUMBER
        if stamp := timestamps.split(cell):
            return DATE if stamp.clock is None else STAMP if stamp.date else CLOCK
        # Perhaps a time in a layout that time_format= describes.
        return STAMP if re.fullmatch(r"\d+(?:[-/.:_ ]+\w+){2,}", cell) else TEXT

    def _start(self, sample: list[list[str]]) -> int:
        """The first row of data. A title may hold a date or a number, but in another pattern."""

        def timed(kinds: list[str]) -> bool:
            kind = kinds[self._key] if self._key < len(kinds) else EMPTY
            return kind in TIMES if self.kinds[self._key] in TIMES else kind == NUMBER

        def typical(kinds: list[str]) -> bool:
            pairs = zip(kinds, self.kinds, strict=False)
            fits = all(kind != TEXT or usual in (TEXT, EMPTY) for kind, usual in pairs)
            return timed(kinds) and fits and _has_data(kinds)

        candidates = [i for i, kinds in enumerate(sample) if typical(kinds)]
        start = candidates[0] if candidates else [*map(_has_data, sample)].index(True)
        # Rows with a bad cell are data too, to be reported. Under a header, so is any with numbers.
        headers = [
            i
            for i, kinds in enumerate(sample[:start])
            if kinds.count(TEXT) >= len(sample[start]) - sample[start].count(EMPTY)
        ]
        while start and (
            timed(sample[start - 1])
            or (headers and headers[-1] < start - 1 and NUMBER in sample[start - 1])
        ):
            start -= 1
        return start

    def _header(self, wanted: list[str]) -> list[list[str]]:
        """The row of names, followed by any rows between it and the data."""
        above = self._above
        rows = [i for i, cells in enumerate(above) if len(cells) > 1]
        for i in reversed(rows):
            if wanted and set(wanted) <= set(map(_name, above[i])):
                return above[i:]
        for i in reversed(rows):
            under_names = i - 1 in rows and len(_trim(above[i - 1])) >= len(_trim(above[i]))
            if not (under_names and all(map(_UNIT.fullmatch, above[i]))):
                return above[i:]
        return []


def _has_data(kinds: list[str]) -> bool:
    numbers = kinds.count(NUMBER)
    timed = any(kind in TIMES for kind in kinds)
    return numbers >= 2 or (timed and (numbers >= 1 or EMPTY in kinds))


def _usual(kinds: tuple[str, ...]) -> str:
    counts = Counter(kind for kind in kinds if kind != EMPTY)
    return counts.most_common(1)[0][0] if counts else EMPTY


def _name(cell: str) -> str:
    return " ".join(cell.removeprefix("# ").split())


def _trim(cells: list[str] | tuple[str, ...]) -> list[str]:
    kept = list(cells)
    while kept and not kept[-1]:
        kept.pop()
    return kept
