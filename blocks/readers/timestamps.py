"""Timestamps as seconds. Each distinct date and time of day is parsed once, so logs read fast."""

from __future__ import annotations

import datetime as dt
import functools
import itertools
import re
import zoneinfo
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ppdzd_blocks.blocks.readers.typical_year import one_year
from ppdzd_blocks.support.checks import Array

DAY = 86400.0
_LONGEST = 80  # characters in a time

_HALF = r"(?P<half>[ap])\.?\s?m\b\.?"
_CLOCK = re.compile(
    r"(?<![\d:])(?P<hour>\d{1,5}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?(?![\d:])"
    rf"\s*(?:{_HALF})?\s*"
    r"(?-i:\(?(?P<zone>Z|[A-Z]{1,4}T|UTC|ME[S]?Z)\b\)?)?\s*"
    r"(?:(?P<sign>[-+\u2212])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?(?![\d/.-]))?",
    re.I,
)
_BARE_HOUR = re.compile(r"(?<![\d:./-])(\d{1,2})(?=\s*[ap]\.?m\b)", re.I)
_COMPACT = re.compile(r"((?:19|20)\d{6})[T:_ ]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)?(Z|[-+][\d:]+)?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)\.?|((?:19|20)\d\d)(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.I)
_MONTH = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.I)
_UNTIL = re.compile(r"\s(?:--?|to|bis)\s|\s?[\u2013\u2014~]\s?|/(?=\d{4}-?\d\d-?\d\d)")
_HOURS = re.compile(r"(?<![\d:./-])(\d\d?)\s-\s\d\d?$")  # 00 - 01
_CLOCKS = re.compile(r"(?<![\d:])(\d\d?:\d\d(?::\d\d)?)-(\d\d?:\d\d(?::\d\d)?)$")
_FIELDS = re.compile(r"((?:%[YymdjHMS])+)|%.|\s+|.")  # of a layout; digits that run together first
_DIGITS = {"Y": 4, "j": 3}  # every other field has 2
_ZONES = {"CET/CEST": "Europe/Brussels", "EET/EEST": "Europe/Athens", "WET/WEST": "Europe/Lisbon"}

MONTH_FIRST, DAY_FIRST, YEAR_FIRST = "month first", "day first", "year first"


class Stamp(NamedTuple):
    """A timestamp in parts. The date stays text until the whole file has shown its order."""

    date: str  # empty if there is none
    clock: float | None  # seconds since midnight
    zone: float | str | None  # seconds ahead of UTC, or an abbreviation such as MST


def split(cell: str) -> Stamp | None:
    """The parts of a date, a time of day or both. None if the cell is none of these."""
    cell = cell.strip()
    if len(cell) > _LONGEST:
        return None
    if compact := _COMPACT.fullmatch(cell):
        cell = "{} {}:{}:{}{}".format(*compact.group(1, 2, 3), compact[4] or "00", compact[5] or "")
    elif ":" not in cell:
        cell = _BARE_HOUR.sub(r"\1:00", cell)
    if not (match := _CLOCK.search(cell)):
        return Stamp(cell, None, None) if _readings(cell) else None
    date = f"{cell[: match.start()].removesuffix('T')} {cell[match.end() :]}".strip(" ,-_")
    clock = _clock(match[0])
    if clock is None or (date and (clock[0] > DAY or not _readings(date))):
        return None
    return Stamp(date, *clock)


@functools.lru_cache(maxsize=4096)
def _clock(text: str) -> tuple[float, float | str | None] | None:
    match = _CLOCK.match(text)
    assert match
    hour = int(match["hour"])
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    seconds = float((match["second"] or "0").replace(",", "."))
    zone: float | str | None = 0.0 if match["zone"] in ("Z", "UT", "UTC", "GMT") else match["zone"]
    if match["sign"]:
        zone = 3600.0 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        zone = zone if match["sign"] == "+" else -zone
    return 3600 * hour + 60 * int(match["minute"]) + seconds, zone


@functools.lru_cache(maxsize=4096)
def _readings(date: str) -> dict[str, int]:
    """The day's ordinal under each order of day, month and year in which the date exists."""
    date = _WEEKDAY.sub("", date)
    orders = (MONTH_FIRST, DAY_FIRST, YEAR_FIRST)
    if match := _YEAR_FIRST.fullmatch(date):
        fields = dict.fromkeys(orders, tuple(int(part) for part in match.groups() if part))
    elif match := _YEAR_LAST.fullmatch(date):
        first, second, last = map(int, match.group(1, 3, 4))
        year = last if len(match[4]) == 4 else century(last)
        fields = {MONTH_FIRST: (year, first, second), DAY_FIRST: (year, second, first)}
        if len(match[1]) == len(match[4]) == 2 and match[2] != ".":
            fields[YEAR_FIRST] = (century(first), second, last)
    elif _MONTH.search(date) and len(re.findall(r"\d+", date)) == 2:
        from dateutil import parser

        try:
            parsed = parser.parse(
                date, default=dt.datetime(1, 1, 1), dayfirst=not date[:4].isdigit()
            )
        except (ValueError, OverflowError):
            return {}
        return dict.fromkeys(orders, parsed.toordinal()) if parsed.year > 1 else {}
    else:
        return {}
    readings = {}
    for order, (year, month, day) in fields.items():
        try:
            readings[order] = dt.date(year, month, day).toordinal()
        except ValueError:
            continue
    return readings


def century(year: int) -> int:
    return year + (2000 if year < 69 else 1900)


def interval_start(cell: str) -> str:
    """The start of an interval such as "10:00 - 10:15". Any other cell comes back as it is."""
    cell = cell.strip()
    if until := _UNTIL.search(cell):
        start, end = split(cell[: until.start()]), split(cell[until.end() :])
        if start and end and (start.clock is None) == (end.clock is None):
            return cell[: until.start()]
    if clocks := _CLOCKS.search(cell):
        return cell[: clocks.end(1)]
    return _HOURS.sub(r"\1:00", cell)


def _are_intervals(cells: list[str]) -> bool:
    """Whether a file's first distinct times are intervals. 10:00-10:15 may be 10:00 in a zone."""
    if len(cells) == 1 and split(cells[0]):
        return False
    pairs = [_CLOCKS.search(cell.strip()) for cell in cells]
    if not (pairs[0] and pairs[-1]):
        return interval_start(cells[0]) != cells[0].strip()
    start, end, then, last = (
        (_clock(text) or (0.0,))[0] if _CLOCK.match(text) else 0.0
        for text in (*pairs[0].groups(), *pairs[-1].groups())
    )
    return end != last and not ((end - then) % DAY and (end - start - last + then) % DAY)


@functools.lru_cache(maxsize=16)
def _layout(time_format: str) -> tuple[re.Pattern[str], list[str]]:
    """A pattern with a group for each run of numeric fields, and the letters of each run."""
    parts = list(_FIELDS.finditer(time_format))
    other = (
        r"\s+" if part[0].isspace() else r"\S+?" if part[0][0] == "%" else re.escape(part[0])
        for part in parts
    )
    pattern = "".join(r"(\d+)" if part[1] else o for part, o in zip(parts, other, strict=True))
    return re.compile(pattern, re.I), [part[1][1::2] for part in parts if part[1]]


def _split_as(time_format: str, cell: str) -> Stamp | None:
    """As strptime reads it, but that 130 as %H%M is 01:30, and that a day may end at 24:00."""
    cell, late = cell.strip(), 0.0
    pattern, runs = _layout(time_format)
    match = pattern.fullmatch(cell) if len(cell) <= _LONGEST else None
    for group, run in reversed(list(enumerate(runs, 1))):
        if match is None:
            break
        widths = [_DIGITS.get(field, 2) for field in run]
        digits = match[group] if run[0] == "Y" else match[group].zfill(sum(widths))
        if "HM" in run and len(digits) < sum(widths):
            return None
        hour = sum(widths[: run.find("H")])
        if "H" in run and digits[hour : hour + 2] == "24":
            digits, late = f"{digits[:hour]}00{digits[hour + 2 :]}", DAY
        cell = cell[: match.start(group)] + digits + cell[match.end(group) :]
    try:
        moment = dt.datetime.strptime(cell, time_format)
    except (ValueError, re.error):
        return None
    offset = moment.utcoffset()
    clock = 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
    dated = re.search("%[djcxaAuw]|%[mbByY]", time_format)
    return Stamp(
        moment.date().isoformat() if dated else "",
        clock + late,
        None if offset is None else offset.total_seconds(),
    )


def _parser(first: list[str], time_format: str | None) -> Callable[[str], Stamp | None]:
    """How to read each cell of a file that begins with these."""
    if time_format is None:
        return (lambda cell: split(interval_start(cell))) if _are_intervals(first) else split
    return lambda cell: (
        _split_as(time_format, cell)
        or _split_as(time_format, interval_start(cell))
        or _split_as(time_format, _UNTIL.split(cell)[0])
    )


def to_seconds(
    cells: Iterable[str],
    rows: Array,
    sensors: list[np.ndarray],
    *,
    header: str,
    time_format: str | None,
    dayfirst: bool | None,
    timezone: str | None,
    sort: bool,
    notes: list[str],
) -> Array:
    """Seconds since the midnight before the first timestamp. Adds to ``notes`` what it assumed.

    ``sensors`` has the places of each sensor's rows: time runs on only within one.
    """
    cells, ahead = itertools.tee(cells)
    first = [cell for cell, _ in itertools.islice(itertools.groupby(ahead), 2)]
    del ahead  # or it would keep every cell
    parse = _parser(first, time_format)
    dates: dict[str, int] = {}
    zones: dict[float | str | None, int] = {}
    date, zone, clock = np.empty(len(rows), int), np.empty(len(rows), int), np.empty(len(rows))
    for i, cell in enumerate(cells):
        stamp = parse(cell)
        if stamp is None or (dates and bool(stamp.date) == ("" in dates)):
            raise ValueError(
                f"row {rows[i]:.0f}: cannot read the time {cell.strip()[:60]!r}: correct it, or "
                "give the layout of every row, such as time_format='%d/%m/%Y %H:%M'"
            )
        date[i] = dates.setdefault(stamp.date, len(dates))
        zone[i] = zones.setdefault(stamp.zone, len(zones))
        clock[i] = stamp.clock or 0.0
    offsets = np.array([z if isinstance(z, float) else np.nan for z in zones])[zone]

    local, first_day = np.empty(len(rows)), None
    if "" in dates:
        for own in sensors:
            local[own] = _past_midnight(clock[own], rows[own], sort)
    else:
        order = None if dayfirst is None else DAY_FIRST if dayfirst else MONTH_FIRST
        days = _days(list(dates), date, clock, rows, sensors, order, header, sort, notes)
        first_day = int(days[0])
        for own in sensors:
            joined = one_year(days[own], clock[own], rows[own], sort, notes)
            local[own] = (joined - first_day) * DAY + clock[own]
        timezone = timezone or next((_ZONES[pair] for pair in _ZONES if pair in header), None)

    unknown = np.isnan(offsets)
    if timezone is not None and unknown.any():
        if first_day is None:
            raise ValueError("timezone= needs dates, and the file has only times of day")
        for own in sensors:
            found = _offsets(local[own], first_day, timezone)
            offsets[own] = np.where(unknown[own], found, offsets[own])
    elif unknown.any() and len(zones) > 1:
        raise ValueError(
            f"row {rows[np.argmax(zone > 0)]:.0f}: the time zone is written differently from the "
            "rows above, and without an offset: name it, such as timezone='Europe/Berlin'"
        )
    return local - np.nan_to_num(offsets)


def _past_midnight(clock: Array, rows: Array, sort: bool) -> Array:
    """Times of day without dates: a fall of over 12 hours is the next day."""
    falls = np.diff(clock, prepend=clock[0]) < -DAY / 2
    if sort and (falls.any() or np.any(np.diff(clock) > DAY / 2)):
        raise ValueError(
            f"row {rows[np.argmax(np.abs(np.diff(clock))) + 1]:.0f}: the times have no dates and "
            "may pass midnight here, so they cannot be sorted: add the dates"
        )
    return clock + DAY * np.cumsum(falls)


def _days(
    dates: list[str],
    date: np.ndarray,
    clock: Array,
    rows: Array,
    sensors: list[np.ndarray],
    order: str | None,
    header: str,
    sort: bool,
    notes: list[str],
) -> np.ndarray:
    """Each row's day ordinal, under the one order of day and month that the file allows."""
    readings = [_readings(text) for text in dates]
    orders = [order] if order else [MONTH_FIRST, DAY_FIRST, YEAR_FIRST]
    for k, reading in enumerate(readings):
        if not any(option in reading for option in orders):
            cause = f"dayfirst={order == DAY_FIRST} asks" if order else "the rows above are"
            raise ValueError(
                f"row {rows[np.argmax(date == k)]:.0f}: {dates[k]!r} is not a date with the "
                f"{orders[0]}, as {cause}: correct the date, or change dayfirst="
            )
        orders = [option for option in orders if option in reading]
    days = {option: np.array([r[option] for r in readings])[date] for option in orders}
    for option, layout in (
        (YEAR_FIRST, "y.?mm.?d"),
        (MONTH_FIRST, "mm.?dd"),
        (DAY_FIRST, "dd.?mm"),
    ):
        if option in days and re.search(layout, header, re.I):
            return days[option]

    after = np.concatenate([own[1:] for own in sensors])
    before = np.concatenate([own[:-1] for own in sensors])
    passed = {option: day[after] - day[before] for option, day in days.items()}
    steps = {option: passed[option] * DAY + (clock[after] - clock[before]) for option in days}
    forward = [option for option in orders if sort or np.all(passed[option] >= 0)] or orders
    differs = np.any([steps[option] != steps[forward[0]] for option in forward], axis=0)
    elapsed = [days[option] - days[option][0] for option in forward]
    apart = np.any([since != elapsed[0] for since in elapsed], axis=0)
    if not apart.any():
        return days[forward[0]]
    at = int(np.argmax(apart))
    doubt = f"row {rows[at]:.0f}: day and month are ambiguous in {dates[date[at]]!r}"
    remedy = "pass dayfirst=True or dayfirst=False"
    if YEAR_FIRST in forward:
        remedy += ", or time_format= if the year is first"
    # A log that runs on through every midnight at its usual pace shows which reading is meant.
    pace = np.abs(steps[forward[0]][date[after] == date[before]]).max(initial=0)
    unbroken = [option for option in forward if np.all(np.abs(steps[option][differs]) <= pace + 1)]
    if len(unbroken) != 1:
        raise ValueError(f"{doubt}: {remedy}")
    notes.append(f"{doubt}; read with the {unbroken[0]}, which leaves no gap. To be sure, {remedy}")
    return days[unbroken[0]]


def _offsets(local: Array, first_day: int, timezone: str) -> Array:
    """Each local time's offset from UTC. An hour that occurs twice is told apart by row order."""
    try:
        zone = zoneinfo.ZoneInfo(timezone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f"timezone={timezone!r} is not known: use an IANA name, such as 'Europe/Berlin'"
        ) from None
    if local[-1] < local[0]:  # newest first
        return _offsets(local[::-1], first_day, timezone)[::-1]
    quarters, which = np.unique(local // 900, return_inverse=True)  # clocks change on one
    midnight = dt.datetime.fromordinal(first_day).replace(tzinfo=zone)
    moments = [midnight + dt.timedelta(seconds=900 * quarter) for quarter in quarters]
    earlier, later = (
        np.array(
            [(m.replace(fold=fold).utcoffset() or dt.timedelta()).total_seconds() for m in moments]
        )[which]
        for fold in (0, 1)
    )
    offsets = earlier.copy()
    for i in np.flatnonzero(earlier > later):
        if i and local[i] - earlier[i] <= local[i - 1] - offsets[i - 1]:
            offsets[i] = later[i]
    return offsets
