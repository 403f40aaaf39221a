"""A time series from a text file: choosing its columns, and reading their cells as numbers."""

from __future__ import annotations

import difflib
import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdzd_blocks.blocks.readers import csv_numbers, csv_sensors, csv_time, series, timestamps
from ppdzd_blocks.blocks.readers.csv_header import EPW_FIELDS, SECONDS
from ppdzd_blocks.blocks.readers.csv_table import EMPTY, NUMBER, TEXT, Column, Table
from ppdzd_blocks.blocks.readers.series import Series
from ppdzd_blocks.blocks.readers.text_file import read_text
from ppdzd_blocks.support.checks import Array, positive_number

MAX_MEGABYTES = 250

_NEARLY_NUMBER = re.compile(r"\W{0,3}\d[\d.,]*\D{0,8}")  # (4.5), 12 kW
_TMY3_HEADINGS, _TMY3_MISSING = ["Date (MM/DD/YYYY)", "Time (HH:MM)"], -9900.0

Columns = str | int | Sequence[str | int] | None


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of ``Profile.from_csv``."""

    column: Columns
    time: Columns
    time_unit: str | None
    time_format: str | None
    interval: float | None
    dayfirst: bool | None
    timezone: str | None
    by: Columns
    sort: bool
    jumps: bool | None
    decimal: str | None
    missing: Sequence[float | str] | float | str | None
    hold: bool

    def __post_init__(self) -> None:
        if self.time_unit not in (None, *SECONDS):
            raise ValueError(
                f"time_unit must be one of {', '.join(SECONDS)}, not {self.time_unit!r}"
            )
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.interval is not None:
            positive_number("interval", self.interval)


def read_series(
    path: str | os.PathLike[str], asked: Request, notes: list[str]
) -> tuple[Array, Array, list[str]]:
    """A file's times, values and names. Adds to ``notes`` all that it assumed, bridged or left."""
    reader = _Reader(
        read_text(path, megabytes=MAX_MEGABYTES, remedy="save it as CSV"), asked, notes
    )
    parts = series.drop_empty(reader.parts(), notes, refuse=reader.chose_channels)
    for part in parts:
        series.put_in_order(part, notes, sort=asked.sort, jumps=asked.jumps, stamped=reader.stamped)
        series.note_gaps(part, notes, stamped=reader.stamped)
        series.bridge(part, notes, hold=asked.hold)
    times, values = series.side_by_side(parts, hold=asked.hold)
    return times - times[0], values, [name for part in parts for name in part.names]


class _Reader:
    """A table's columns, sorted into those of the time, of the sensors' names and of values."""

    def __init__(self, text: str, asked: Request, notes: list[str]) -> None:
        self.asked, self.notes = asked, notes
        self.words, self.markers = _markers(asked.missing)
        given = _listed(asked.column) + _listed(asked.time) + _listed(asked.by)
        names = [name for name in given if isinstance(name, str)]
        self.table = table = Table(text, self.words, names, paced=asked.interval is not None)
        if asked.time is None:
            self.clock = csv_time.time_columns(table, asked.interval, notes)
        else:
            self.clock = _find(table, asked.time, "time")
        self.stamped = bool(self.clock) and not (
            asked.time_format is None and csv_time.counts_time(table, self.clock, asked.time_unit)
        )
        if self.stamped and asked.interval is not None:
            raise ValueError("interval= is for samples with no time, but each row has a timestamp")

        # A name that heads no column may be a sensor's.
        listed = _listed(asked.column)
        self.picked = [n for n in listed if isinstance(n, str) and not _matches(table, n)]
        headed = [name for name in listed if name not in self.picked]
        explicit = bool(headed) or (asked.column is not None and not listed)
        self.chosen = _find(table, headed, "column") if explicit else []
        self.by = _find(table, asked.by, "by") if _listed(asked.by) else []
        self.suspects = []
        if asked.by is None:
            self.suspects = csv_sensors.candidates(table, self.clock + self.chosen)
        numeric = [i for i, kind in enumerate(table.kinds) if kind in (NUMBER, EMPTY)]
        possible = self.chosen or numeric + csv_sensors.readings(table, [], [])
        self.rows, self.cells = table.read(
            self.clock + possible + self.by + self.suspects,
            self.clock[0] if self.clock else None,
            notes,
        )
        self.by = self.by or csv_sensors.naming_columns(
            table, self.clock, self.suspects, self.cells
        )
        self.sensors = csv_sensors.sensors_of(
            [self.cells[i] for i in self.by], len(self.rows), notes
        )
        self.chose_channels = bool(self.picked) or (explicit and not self.by)
        self.chosen = self.chosen or self._value_columns()
        numbers = self.chosen if self.stamped else self.clock + self.chosen
        self.decimal = asked.decimal or _decimal(table, self.rows, [self.cells[i] for i in numbers])

    def parts(self) -> list[Series]:
        """One series for each sensor, or one in all, with NaN for each missing value."""
        names = [self.table.names[i] for i in self.chosen]
        if not self.by:
            return [self._wide(names)]
        times = self._times()
        cells = [np.array(list(self.cells[i]), object) for i in self.chosen]
        parts = []
        for sensor in self._picked_sensors():
            own = self.sensors[sensor]
            columns = [Column(["\0".join(column[own])]) for column in cells]
            if not self.picked and self._only_words(columns[0]):
                self.notes.append(f"left out {sensor!r}, whose values are not numbers")
                continue
            values = self._values(columns, self.rows[own])
            channels = [sensor] if len(names) == 1 else [f"{sensor} {name}" for name in names]
            parts.append(Series(times[own], values, channels, self.rows[own]))
        if not parts:
            raise ValueError(f"column {names[0]!r} holds no numbers: choose another with column=")
        return parts

    def _wide(self, names: list[str]) -> Series:
        if self.picked:
            # A long table of one sensor is no different from any other, but for its name.
            labels = ({cell.strip() for cell in self.cells[i]} for i in self.suspects)
            if len(names) > 1 or set(self.picked) not in labels or len(self.picked) > 1:
                _find(self.table, self.picked, "column")
            names = self.picked
        times = self._times()
        values = self._values([self.cells[i] for i in self.chosen], self.rows)
        for i in self.suspects:
            name = self.table.names[i]
            if doubt := csv_sensors.doubt_one_series(name, self.cells[i], times, values[:, 0]):
                if np.any(np.diff(times) < 0) and not self.asked.sort:
                    raise ValueError(doubt)
                self.notes.append(doubt)
                break
        return Series(times, values, names, self.rows)

    def _picked_sensors(self) -> list[str]:
        for name in self.picked:
            if name not in self.sensors:
                raise ValueError(
                    f"column={name!r} is neither a column nor a sensor: the file has "
                    + _offered(name, [*self.table.names, *self.sensors])
                )
        return self.picked or list(self.sensors)

    def _only_words(self, column: Column) -> bool:
        cells = {cell.strip().casefold() for cell in column} - self.words
        return bool(cells) and not any(map(csv_numbers.is_number, cells))

    def _value_columns(self) -> list[int]:
        """Every column of numbers, but for an index, a trailing delimiter and the settings."""
        table, first = self.table, self.clock[0] if self.clock else -1
        columns = [
            i
            for i, kind in enumerate(table.kinds)
            if i not in self.clock + self.by
            and kind in (NUMBER, EMPTY)
            and (table.names[i] or (kind == NUMBER and i > first))
            and not (table.is_epw and table.names[i] == "Minute")
            and not (kind == EMPTY and self._holds_a_setting(i))
        ]
        if self.by:
            columns = csv_sensors.readings(table, self.by, columns)
        else:  # flags, which the first rows did not show
            flags = [
                i for i in columns if table.kinds[i] == EMPTY and self._only_words(self.cells[i])
            ]
            columns = [i for i in columns if i not in flags]
        for i, kind in enumerate(table.kinds):
            cells = (row[i] for row in table.sample if i < len(row))
            unused = kind == TEXT and i not in self.clock + self.by + columns
            if unused and not table.is_epw and any(map(_NEARLY_NUMBER.fullmatch, cells)):
                self.notes.append(f"left out column {table.names[i]!r}, which is not all numbers")
        if not columns:
            raise ValueError("found no column of numbers beside the time: name one with column=")
        return columns

    def _holds_a_setting(self, index: int) -> bool:
        """Whether a column is one of those beside an oscilloscope's samples, or pads its rows."""
        bare = self.table.interval or not self.table.has_header
        return bool(bare) and not any(map(str.strip, self.cells[index]))

    def _numbers(self, index: int, source: Column, rows: Array) -> Array:
        parts, done, name = [], 0, self.table.names[index]
        for chunk in source.chunks():
            parts.append(csv_numbers.to_numbers(chunk, rows[done:], name, self.decimal, self.words))
            done += len(chunk)
        return np.concatenate(parts)

    def _values(self, columns: list[Column], rows: Array) -> Array:
        table, markers = self.table, self.markers
        pairs = zip(self.chosen, columns, strict=True)
        values = np.column_stack([self._numbers(i, column, rows) for i, column in pairs])
        if markers is None:
            markers = [*csv_numbers.MISSING_NUMBERS]
            markers += [_TMY3_MISSING] * (table.names[:2] == _TMY3_HEADINGS)
            if table.is_epw:
                codes = [EPW_FIELDS.get(table.names[i], np.inf) for i in self.chosen]
                values[values >= codes] = np.nan
        values[~np.isfinite(values) | np.isin(values, markers)] = np.nan
        return values

    def _times(self) -> Array:
        table, clock, asked, notes = self.table, self.clock, self.asked, self.notes
        if not clock:
            interval = asked.interval or csv_time.sample_interval(table, notes)
            times = np.empty(len(self.rows))
            for own in self.sensors.values():
                times[own] = interval * np.arange(len(own))
            return times
        if not self.stamped:
            numbers = self._numbers(clock[0], self.cells[clock[0]], self.rows)
            return csv_time.counted(
                table, clock[0], numbers, self.rows, asked.time_unit, asked.interval, notes
            )
        columns = [self.cells[i] for i in clock]
        return timestamps.to_seconds(
            csv_time.stamps_of(table, clock, columns)
            if asked.time_format is None
            else map(" ".join, zip(*columns, strict=True)),
            self.rows,
            list(self.sensors.values()),
            header=table.headings[clock[0]],
            time_format=asked.time_format,
            dayfirst=asked.dayfirst,
            timezone=asked.timezone,
            sort=asked.sort,
            notes=notes,
        )


def _listed(columns: Columns) -> list[str | int]:
    if columns is None:
        return []
    return [columns] if isinstance(columns, str | int | np.integer) else list(columns)


def _markers(
    missing: Sequence[float | str] | float | str | None,
) -> tuple[set[str], list[float] | None]:
    """The words and the numbers that mark a missing value. None stands for the usual numbers."""
    words, numbers = set(csv_numbers.MISSING_WORDS), []
    if missing is None:
        return words, None
    listed = [missing] if isinstance(missing, str | int | float) else list(missing)
    for marker in listed:
        try:
            numbers.append(float(marker))
        except ValueError:
            words.add(str(marker).strip().casefold())
    # Naming a word says nothing about the numbers, so the usual ones then stay.
    return words, None if listed and not numbers else numbers


def _matches(table: Table, name: str | int) -> list[int]:
    count = len(table.names)
    if isinstance(name, int | np.integer):
        return [int(name) % count] if -count <= name < count else []
    plain = " ".join(str(name).split())
    return [i for i, own in enumerate(table.names) if own == plain] or [
        i for i, own in enumerate(table.names) if own.casefold() == plain.casefold()
    ]


def _offered(name: str | int, names: list[str]) -> str:
    near = difflib.get_close_matches(str(name), names, n=1)
    listed = ", ".join(map(repr, names[:40])) + ", ..." * (len(names) > 40)
    return listed + (f". Did you mean {near[0]!r}?" if near else "")


def _find(table: Table, wanted: Columns, argument: str) -> list[int]:
    found = []
    for name in _listed(wanted):
        matches = _matches(table, name)
        if len(matches) > 1:
            raise ValueError(
                f"{len(matches)} columns are called {name!r}: "
                f"give {argument}= one of their positions, {matches}"
            )
        if not matches:
            raise ValueError(
                f"{argument}={name!r} is not a column: the file has {_offered(name, table.names)}"
            )
        found += matches
    if not found:
        raise ValueError(f"{argument}= is empty: name at least one column")
    return found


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
