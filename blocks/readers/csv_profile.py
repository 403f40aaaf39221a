"""A time series from a text file: choosing its columns, ordering it, bridging its gaps."""

from __future__ import annotations

import difflib
import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ppdzd_blocks.blocks.readers import csv_numbers, timestamps
from ppdzd_blocks.blocks.readers.csv_table import (
    CLOCK,
    DATE,
    EMPTY,
    NUMBER,
    STAMP,
    TEXT,
    TIMES,
    Column,
    Table,
)
from ppdzd_blocks.blocks.readers.text_file import read_text
from ppdzd_blocks.support.checks import Array

MAX_MEGABYTES = 250
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_UNIT_WORDS = {
    "ns": "ns|nanoseconds?",
    "us": "us|\u00b5s|\u03bcs|microseconds?",
    "ms": "ms|msec|millis|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_TIME_WORD = re.compile(
    r"t|\w*time|timestamp|date|elapsed|epoch|unix|zeit|temps|tiempo|tid|"
    r"(?:milli)?seconds?|secs?|minutes?|hours?|days?"
)
_NEARLY_NUMBER = re.compile(r"\W{0,3}\d[\d.,]*\D{0,8}")  # (4.5), 12 kW
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")

Columns = str | int | Sequence[str | int] | None


@dataclass
class Series:
    """What a file held. ``notes`` lists all that was assumed, bridged or left out."""

    times: Array
    values: Array  # (rows, columns)
    names: list[str]
    notes: list[str] = field(default_factory=list)


def read_series(
    path: str | os.PathLike[str],
    column: Columns,
    *,
    time: Columns,
    time_unit: str | None,
    time_format: str | None,
    dayfirst: bool | None,
    timezone: str | None,
    sort: bool,
    decimal: str | None,
    missing: Sequence[float | str] | float | str | None,
    hold: bool,
) -> Series:
    """Read a file. The arguments are those of ``Profile.from_csv``."""
    if time_unit not in (None, *SECONDS):
        raise ValueError(f"time_unit must be one of {', '.join(SECONDS)}, not {time_unit!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    words, markers = _markers(missing)
    text = read_text(path, megabytes=MAX_MEGABYTES, remedy="save it as CSV")
    names = [name for name in _listed(column) + _listed(time) if isinstance(name, str)]
    table = Table(text, words, names)
    notes: list[str] = []

    clock = _find(table, time, "time") if time is not None else _time_columns(table, notes)
    chosen = (
        _find(table, column, "column")
        if column is not None
        else _value_columns(table, clock, notes)
    )
    rows, cells = table.read(clock + chosen, clock[0], notes)
    numeric = time_format is None and _counts_time(table, clock, time_unit)
    decimal = decimal or _decimal(table, rows, cells[0 if numeric else len(clock) :])

    def numbers(index: int, source: Column) -> Array:
        parts, done = [], 0
        for chunk in source.chunks():
            parts.append(
                csv_numbers.to_numbers(chunk, rows[done:], table.names[index], decimal, words)
            )
            done += len(chunk)
        return np.concatenate(parts)

    if numeric:
        times = _counted(numbers(clock[0], cells[0]), rows, table.headings[clock[0]], time_unit)
    else:
        parts = zip(*cells[: len(clock)], strict=True)
        calendar = time_format is None and _is_calendar(table, clock)
        times = timestamps.to_seconds(
            map(_from_calendar if calendar else " ".join, parts),
            rows,
            header=table.headings[clock[0]],
            time_format=time_format,
            dayfirst=dayfirst,
            timezone=timezone,
            sort=sort,
            notes=notes,
        )
    values = np.column_stack([*map(numbers, chosen, cells[len(clock) :])])
    values[~np.isfinite(values) | np.isin(values, markers)] = np.nan

    series = Series(times, values, [table.names[index] for index in chosen], notes)
    _drop_empty(series, refuse=column is not None)
    if sort:
        rows = _sort(series, rows)
    _check_order(series.times, rows, stamped=not numeric)
    series.times = series.times - series.times[0]
    _note_gaps(series, rows, stamped=not numeric)
    _bridge(series, rows, hold)
    return series


def _listed(columns: Columns) -> list[str | int]:
    if columns is None:
        return []
    return [columns] if isinstance(columns, str | int | np.integer) else list(columns)


def _markers(missing: Sequence[float | str] | float | str | None) -> tuple[set[str], list[float]]:
    if missing is None:
        return set(csv_numbers.MISSING_WORDS), list(csv_numbers.MISSING_NUMBERS)
    words, numbers = set(csv_numbers.MISSING_WORDS), []
    for marker in [missing] if isinstance(missing, str | int | float) else missing:
        try:
            numbers.append(float(marker))
        except ValueError:
            words.add(str(marker).strip().casefold())
    # Naming a word says nothing about the numbers, so the usual ones then stay.
    only_words = not numbers and words != csv_numbers.MISSING_WORDS
    return words, list(csv_numbers.MISSING_NUMBERS) if only_words else numbers


def _find(table: Table, wanted: Columns, argument: str) -> list[int]:
    found = []
    for name in _listed(wanted):
        if isinstance(name, int | np.integer):
            matches = (
                [int(name) % len(table.names)]
                if -len(table.names) <= name < len(table.names)
                else []
            )
        else:
            plain = " ".join(str(name).split())
            matches = [i for i, own in enumerate(table.names) if own == plain] or [
                i for i, own in enumerate(table.names) if own.casefold() == plain.casefold()
            ]
        if len(matches) > 1:
            raise ValueError(
                f"{len(matches)} columns are called {name!r}: "
                f"give {argument}= one of their positions, {matches}"
            )
        if not matches:
            near = difflib.get_close_matches(str(name), table.names, n=1)
            listed = ", ".join(map(repr, table.names[:30])) + ", ..." * (len(table.names) > 30)
            raise ValueError(
                f"{argument}={name!r} is not a column: the file has {listed}"
                + (f". Did you mean {near[0]!r}?" if near else "")
            )
        found += matches
    if not found:
        raise ValueError(f"{argument}= is empty: name at least one column")
    return found


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).lower())


def _time_columns(table: Table, notes: list[str]) -> list[int]:
    kinds = table.kinds
    plain = [name.lower() for name in table.names]
    if STAMP in kinds:
        return [kinds.index(STAMP)]
    if dated := [kinds.index(kind) for kind in (DATE, CLOCK) if kind in kinds]:
        halves = [i for i, cell in enumerate(table.sample[0]) if cell.upper() in ("AM", "PM")]
        if DATE not in kinds and _is_compact(table, 0):
            dated.insert(0, 0)
        return dated + [i for i in halves if i == dated[-1] + 1 and i < len(kinds)]
    if set(_CALENDAR[:3]) <= set(plain):
        return [plain.index(part) for part in itertools.takewhile(plain.__contains__, _CALENDAR)]
    numeric = [i for i, kind in enumerate(kinds) if kind == NUMBER]
    if not numeric:
        raise ValueError("found no column of times: name it with time=")
    for i in numeric:
        words = _words(table.names[i])
        temperature = i != numeric[0] and words[:1] == ["t"] and words[1:] not in ([], ["s"])
        if not temperature and (words == ["s"] or any(map(_TIME_WORD.fullmatch, words))):
            return [i]
    if table.has_header:
        notes.append(
            f"no column is named as time, so {table.names[numeric[0]]!r} was taken for it. "
            "To be sure, pass time="
        )
    return numeric[:1]


def _value_columns(table: Table, clock: list[int], notes: list[str]) -> list[int]:
    """Every column of numbers, but for an index or a trailing delimiter, which have no heading."""
    columns = [
        i
        for i, kind in enumerate(table.kinds)
        if i not in clock
        and kind in (NUMBER, EMPTY)
        and (table.names[i] or (kind == NUMBER and i > clock[0]))
    ]
    for i in (i for i, kind in enumerate(table.kinds) if kind == TEXT and i not in clock):
        if any(_NEARLY_NUMBER.fullmatch(row[i]) for row in table.sample if i < len(row)):
            notes.append(f"left out column {table.names[i]!r}, which is not all numbers")
    if not columns:
        raise ValueError("found no column of numbers beside the time: name one with column=")
    return columns


def _is_calendar(table: Table, clock: list[int]) -> bool:
    return len(clock) >= 3 and all(table.kinds[i] == NUMBER for i in clock)


def _from_calendar(parts: tuple[str, ...]) -> str:
    filled = [part.strip().zfill(2) for part in parts] + ["00"] * 3
    return "{}-{}-{} {}:{}:{}".format(*filled)


def _is_compact(table: Table, index: int) -> bool:
    """Whether a column of digits holds dates, such as 20181014 or 201810141314."""
    cells = [row[index] for row in table.sample[:20] if index < len(row)]
    return all(cell.isdigit() and timestamps.split(cell) for cell in cells)


def _counts_time(table: Table, clock: list[int], time_unit: str | None) -> bool:
    """Whether the time is one number in some unit, and not a timestamp."""
    if len(clock) > 1 or table.kinds[clock[0]] in TIMES:
        return False
    return time_unit is not None or not _is_compact(table, clock[0])


def _decimal(table: Table, rows: Array, columns: list[Column]) -> str:
    others = (
        cell
        for row in table.sample
        for cell, kind in zip(row, table.kinds, strict=False)
        if kind == NUMBER
    )
    mark, doubtful = csv_numbers.decimal_mark(itertools.chain(*columns))
    if doubtful is None:
        return mark or "."
    if mark := csv_numbers.decimal_mark(others)[0]:
        return mark
    usual = "," if table.delimiter == ";" else "."
    if usual in doubtful:
        return usual
    at = next(i for column in columns for i, cell in enumerate(column) if cell == doubtful)
    raise ValueError(
        f"row {rows[at]:.0f}: {doubtful.strip()!r} could have a decimal mark or a thousands "
        "separator: pass decimal=',' or decimal='.'"
    )


def _unit_of(heading: str) -> str | None:
    text = re.sub(r"\bof (?:the )?day\b", "", " ".join(_words(heading)))
    units = [u for w in text.split() for u, names in _UNIT_WORDS.items() if re.fullmatch(names, w)]
    return units[0 if "since" in text else -1] if units else None


def _counted(numbers: Array, rows: Array, heading: str, unit: str | None) -> Array:
    """Seconds from a column of numbers, in the unit that the user or the heading gives."""
    for i in np.flatnonzero(~np.isfinite(numbers))[:1]:
        raise ValueError(f"row {rows[i]:.0f} has no time: correct or remove the row")
    if unit is None:
        unit = _unit_of(heading)
    if unit is None:
        first, step = numbers[0], np.median(np.abs(np.diff(numbers))) if len(numbers) > 1 else 1
        doubt = None
        if 30_000 < first < 60_000 and (step < 0.5 or "date" in heading.lower()):
            doubt = "a spreadsheet's count of days: pass time_unit='d'"
        elif first > 1e11:
            doubt = "in a unit below a second: pass time_unit='ms', 'us' or 'ns'"
        elif 1.9e9 < first < 2.1e9 and timestamps.split(f"{first:.0f}00"):
            doubt = "a date and an hour: pass time_format='%Y%m%d%H'"
        elif re.search(r"[\[(](?!utc|gmt|local|unix|epoch)[^\W\d]", heading, re.I):
            doubt = f"in the unit that {heading!r} names: pass time_unit="
        if doubt:
            raise ValueError(
                f"row {rows[0]:.0f}: the time {first:.15g} may be {doubt}, "
                "or time_unit='s' if it is in seconds"
            )
    return (numbers - numbers[0]) * SECONDS[unit or "s"]


def _drop_empty(series: Series, *, refuse: bool) -> None:
    empty = np.array([np.isnan(values).all() for values in series.values.T])
    if not empty.any():
        return
    names = ", ".join(repr(name) for name in itertools.compress(series.names, empty))
    if refuse or empty.all():
        raise ValueError(f"every value of column {names} is missing: choose another with column=")
    series.notes.append(f"left out column {names}, in which every value is missing")
    series.values = series.values[:, ~empty]
    series.names = list(itertools.compress(series.names, ~empty))


def _sort(series: Series, rows: Array) -> Array:
    """Put the rows in order of time, and average those that share one. Returns their numbers."""
    series.times, first, group = np.unique(series.times, return_index=True, return_inverse=True)
    known = ~np.isnan(series.values)
    sums, counts = np.zeros((2, len(first), len(series.names)))
    np.add.at(sums, group, np.where(known, series.values, 0.0))
    np.add.at(counts, group, known)
    series.values = np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
    if repeats := len(rows) - len(first):
        series.notes.append(
            f"averaged {repeats} row{'s' * (repeats > 1)} with another of the same time"
        )
    return rows[first]


def _check_order(times: Array, rows: Array, *, stamped: bool) -> None:
    steps = np.diff(times)
    for i in np.flatnonzero(steps <= 0)[:1]:
        fault = f"runs backwards by {-steps[i]:g} s from" if steps[i] else "is the same as in"
        remedy = "sort=True to sort the rows and average those of equal time"
        if stamped and -steps[i] <= 3600:
            remedy = f"timezone= (such as 'Europe/Berlin') if the clocks went back, or {remedy}"
        raise ValueError(
            f"row {rows[i + 1]:.0f}: time {fault} row {rows[i]:.0f}. Pass {remedy}, "
            "or time= if other columns hold the time"
        )


def _note_gaps(series: Series, rows: Array, *, stamped: bool) -> None:
    steps = np.diff(series.times)
    if len(steps) < 3:
        return
    usual = np.quantile(steps, 0.5, method="lower")
    # Rows at uneven times may be the corners of a drawn curve, and then none is missing.
    even = np.mean(np.abs(steps - usual) <= 0.1 * usual) >= 0.6
    gaps = steps > (1.5 if even else 10 if stamped else np.inf) * usual
    if not gaps.any():
        return
    longest = int(np.argmax(steps))
    note = (
        f"bridged {gaps.sum()} gap{'s' * (int(gaps.sum()) > 1)} in time: rows are {usual:g} s "
        f"apart, but {steps[longest]:g} s pass before row {rows[longest + 1]:.0f}"
    )
    if stamped and np.any(steps[gaps] == usual + 3600):
        note += ". If the clocks went forward, pass timezone="
    series.notes.append(note)


def _bridge(series: Series, rows: Array, hold: bool) -> None:
    for name, values in zip(series.names, series.values.T, strict=True):
        lost = np.isnan(values)
        if not (count := int(lost.sum())):
            continue
        times, known = series.times[~lost], values[~lost]
        if hold:
            values[lost] = known[np.maximum(np.searchsorted(times, series.times[lost]) - 1, 0)]
        else:
            values[lost] = np.interp(series.times[lost], times, known)
        series.notes.append(
            f"bridged {count} missing value{'s' * (count > 1)} of {len(values)} in column "
            f"{name!r}, the first in row {rows[np.argmax(lost)]:.0f}"
        )
