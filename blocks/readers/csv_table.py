"""Finding the table in a delimited text file: its delimiter, header and rows of data."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ppdzd_blocks.blocks.readers import csv_header, timestamps
from ppdzd_blocks.blocks.readers.csv_header import name_of, names_time, trimmed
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
_TEKTRONIX_SETTINGS = 3  # columns of "Record Length,2500,Points" to the left of the samples

Row = tuple[int, list[str]]


class Sampled(NamedTuple):
    """One of the first rows, and what each of its cells holds."""

    number: int
    cells: list[str]
    kinds: list[str]


class Column:
    """A column's cells, packed into a few long strings to save memory."""

    def __init__(self, packed: list[str]) -> None:
        self.packed = packed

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
        interval: The time between samples, if the rows above the table state it.
        is_epw: Whether it is an EnergyPlus weather file, whose columns have standard names.
    """

    def __init__(self, text: str, words: set[str], wanted: list[str], *, paced: bool) -> None:
        """``paced`` says that the time between rows is known, so a row needs no time."""
        self.text, self.words = text, words
        if long := _LONG_LINE.search(text):
            row = text.count("\n", 0, long.start()) + 1
            raise ValueError(f"row {row} is over the limit of {MAX_LINE:,} characters")
        sample = self._choose_delimiter(paced)
        start, key = self._locate(sample)
        self._first_row = sample[start].number
        self.sample = [row.cells for row in sample[start:]]
        self._above = [row.cells for row in sample[:start]]
        self.interval = csv_header.stated_interval(self._above)
        data = [row for row in sample[start:] if self._is_data(row.kinds)]
        kinds = _usual_kinds(data)

        firsts = [cells[0].upper() for cells in self._above]
        self.is_epw = "LOCATION" in firsts and "DATA PERIODS" in firsts
        if self.is_epw:
            fields = itertools.chain(csv_header.EPW_FIELDS, itertools.repeat(""))
            header = [list(itertools.islice(fields, len(kinds)))]
        else:
            filled = len(trimmed([kind if kind != EMPTY else "" for kind in kinds]))
            header = csv_header.header_rows(self._above, wanted, key, filled)
        self.has_header = bool(header)
        # Without a header, the usual row says how many columns there are.
        usual = Counter(len(row.cells) for row in data).most_common(1)[0][0]
        width = len(header[0]) if header else usual
        self.kinds = (kinds + [EMPTY] * width)[:width]
        self.names = list(map(name_of, header[0]) if header else map(str, range(width)))
        self.headings = [" ".join(row[i] for row in header if i < len(row)) for i in range(width)]

    def read(
        self, columns: list[int], time: int | None, notes: list[str]
    ) -> tuple[Array, dict[int, Column]]:
        """The number in the file of each row of data, and the cells of the given columns."""
        numbers: list[int] = []
        packed = {index: Column([]) for index in columns}
        key = columns[0] if time is None else time
        rows = self._data(key, notes, timed=time is not None)
        while chunk := list(itertools.islice(rows, _CHUNK_CELLS // len(self.names))):
            numbers.extend(number for number, _ in chunk)
            for index, column in packed.items():
                column.packed.append("\0".join([cells[index] for _, cells in chunk]))
        if not numbers:
            raise ValueError(f"column {self.names[key]!r} holds no times: choose one with time=")
        return np.array(numbers, dtype=float), packed

    def _data(self, key: int, notes: list[str], *, timed: bool) -> Iterator[Row]:
        width = len(self.names)
        above = {tuple(trimmed(cells)) for cells in self._above}
        footer: list[Row] = []
        for number, cells in self._rows(self.delimiter):
            if number < self._first_row:
                continue
            if len(cells) < width:
                cells += [""] * (width - len(cells))
            if not cells[key].lstrip(" -")[:1].isdigit():
                stripped = tuple(cell.strip().lstrip("\ufeff") for cell in cells)
                if not any(stripped) or tuple(trimmed(stripped)) in above:
                    continue  # an empty row, or the header again where two files were joined
                if stripped[0].startswith("#") and stripped[0].casefold() not in self.words:
                    continue
                if self._kind(stripped[key]) in ((TEXT, EMPTY) if timed else (TEXT,)):
                    footer.append((number, cells))
                    continue
            if footer:
                raise ValueError(
                    f"row {footer[0][0]}: {footer[0][1][key].strip()[:60]!r} in column "
                    f"{self.names[key]!r} is not a {'time' if timed else 'number'}: "
                    "correct or remove the row"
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

    def _sample(self, delimiter: str) -> list[Sampled]:
        sample: list[Sampled] = []
        seen = 0
        rows = self._rows(delimiter)
        while len(sample) < _SAMPLE_ROWS and (seen < _SAMPLE_CELLS or len(sample) < 20):
            try:
                number, cells = next(rows)
            except (StopIteration, ValueError):
                break  # reading the data reports a fault, if this delimiter wins
            if len(cells) > MAX_COLUMNS:
                if delimiter == " ":
                    break
                raise ValueError(f"row {number} is over the limit of {MAX_COLUMNS:,} columns")
            cells = [cell.strip() for cell in cells]
            if any(cells):
                sample.append(Sampled(number, cells, [self._kind(cell) for cell in cells]))
                seen += len(cells)
        if sample and sample[0].cells[0] == "Record Length" and NUMBER in sample[0].kinds[3:]:
            for row in sample:
                row.kinds[:_TEKTRONIX_SETTINGS] = [TEXT] * len(row.kinds[:_TEKTRONIX_SETTINGS])
        return sample

    def _kind(self, cell: str) -> str:
        if cell.casefold() in self.words:
            return EMPTY
        if is_number(cell):
            return NUMBER
        if stamp := timestamps.split(cell) or timestamps.split(timestamps.interval_start(cell)):
            return DATE if stamp.clock is None else STAMP if stamp.date else CLOCK
        # Perhaps a time in a layout that time_format= describes.
        return STAMP if re.fullmatch(r"\d+(?:[-/.:_ ]+\w+){2,}", cell) else TEXT

    def _choose_delimiter(self, paced: bool) -> list[Sampled]:
        """Settle the delimiter and what counts as a row of data. Returns the first rows."""
        samples = {delimiter: self._sample(delimiter) for delimiter in _DELIMITERS}
        tests = [_has_data, _has_time_and_words]
        if paced or any(csv_header.stated_interval(_titles(rows)) for rows in samples.values()):
            tests.insert(0, _has_data_or_one_number)
        for test in tests:
            scores = {key: sum(test(row.kinds) for row in rows) for key, rows in samples.items()}
            if best := max(scores.values()):
                fitting = [key for key in scores if 2 * scores[key] > best]
                # Every delimiter leaves one number in a row: the header then shows which is meant.
                used = (k for k in fitting[:-1] if any(len(row.cells) > 1 for row in samples[k]))
                self.delimiter, self._is_data = next(used, fitting[0]), test
                return samples[self.delimiter]
        raise ValueError(
            f"found no row with a time and a number in the first {_SAMPLE_ROWS}: a profile needs "
            "both, in columns separated by commas, semicolons, tabs or spaces. For samples with "
            "no time, pass interval= in seconds"
        )

    def _locate(self, sample: list[Sampled]) -> tuple[int, int]:
        """The first row of data and its column of times. Site data may hold dates and numbers."""
        blocks = self._blocks(sample)
        body = max(reversed(blocks), key=lambda b: (b.named and len(b.rows) > 1, len(b.rows)))
        usual, key = _usual_kinds(body.rows), _key(body.rows)

        def timed(row: Sampled) -> bool:
            if key and usual[0] == EMPTY and row.kinds[0] == TEXT:
                return False  # a setting's name, in a column that the samples leave empty
            kind = row.kinds[key] if key < len(row.kinds) else EMPTY
            return kind in TIMES if usual[key] in TIMES else kind == NUMBER

        def typical(row: Sampled) -> bool:
            pairs = zip(row.kinds, usual, strict=False)
            fits = all(kind != TEXT or expected in (TEXT, EMPTY) for kind, expected in pairs)
            return timed(row) and fits and self._is_data(row.kinds)

        top = 0
        if body.named:
            earlier = [row for row in sample[: body.top] if typical(row)]
            widths = {len(trimmed(row.cells)) for row in body.rows}
            alike = sum(len(trimmed(row.cells)) in widths for row in earlier)
            if alike <= 1 and not any(b.named and b.rows[0] in earlier for b in blocks):
                top = body.top
        candidates = (i for i in range(top, len(sample)) if typical(sample[i]))
        start = next(candidates, sample.index(body.rows[0]))
        # Rows with a bad cell are data too, to be reported. Under a header, so is any with numbers.
        filled = len(sample[start].kinds) - sample[start].kinds.count(EMPTY)
        headers = [i for i in range(start) if sample[i].kinds.count(TEXT) >= filled]

        def damaged(i: int) -> bool:
            if not headers or headers[-1] >= i or NUMBER not in sample[i].kinds[: len(usual)]:
                return False
            return sample[i].kinds[key : key + 1] != [TEXT] or _names_key(sample[headers[-1]], key)

        def site_data(row: Sampled) -> bool:
            return TEXT in row.kinds and 2 * len(row.kinds) < len(usual) and not headers

        while start > top and (timed(sample[start - 1]) or damaged(start - 1)):
            if site_data(sample[start - 1]):
                break
            start -= 1
        return start, key

    def _blocks(self, sample: list[Sampled]) -> list[_Block]:
        """The runs of data between rows of words: the table, and any tables of site data."""
        blocks: list[_Block] = []
        top = 0
        for words, run in itertools.groupby(range(len(sample)), lambda i: _is_words(sample[i])):
            places = list(run)
            if words:
                top = places[0]
            elif rows := [sample[i] for i in places if self._is_data(sample[i].kinds)]:
                key = _key(rows)
                named = any(_names_key(row, key) for row in sample[top : places[0]])
                blocks.append(_Block(top, rows, named))
        return blocks


class _Block(NamedTuple):
    top: int  # the place in the sample of the first of the rows of words above it
    rows: list[Sampled]
    named: bool  # whether one of those calls its first column of numbers or dates a time


def _has_data(kinds: list[str]) -> bool:
    numbers = kinds.count(NUMBER)
    timed = any(kind in TIMES for kind in kinds)
    return numbers >= 2 or (timed and (numbers >= 1 or EMPTY in kinds))


def _has_data_or_one_number(kinds: list[str]) -> bool:
    return _has_data(kinds) or (NUMBER in kinds and TEXT not in kinds)


def _has_time_and_words(kinds: list[str]) -> bool:
    """A long table may begin with a sensor that is on or off."""
    return STAMP in kinds and kinds.count(TEXT) >= 2


def _is_words(row: Sampled) -> bool:
    return TEXT in row.kinds and set(row.kinds) <= {TEXT, EMPTY}


def _titles(sample: list[Sampled]) -> list[list[str]]:
    return [row.cells for row in sample if TEXT in row.kinds]


def _names_key(row: Sampled, key: int) -> bool:
    return any(names_time(cell) or cell.lower() == "year" for cell in row.cells[key : key + 1])


def _usual_kinds(rows: list[Sampled]) -> list[str]:
    """What each column mostly holds, where it is not empty."""
    columns = itertools.zip_longest(*(row.kinds for row in rows), fillvalue=EMPTY)
    counts = (Counter(kind for kind in column if kind != EMPTY) for column in columns)
    return [count.most_common(1)[0][0] if count else EMPTY for count in counts]


def _key(rows: list[Sampled]) -> int:
    """The first column in which most rows have a date or time, or else a number."""
    columns = list(itertools.zip_longest(*(row.kinds for row in rows), fillvalue=EMPTY))
    for kinds in (TIMES, (NUMBER,)):
        for i, column in enumerate(columns):
            if 2 * sum(kind in kinds for kind in column) > len(rows):
                return i
    return 0
