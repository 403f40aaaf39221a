"""Which columns of a table hold the time, and what their numbers count."""

from __future__ import annotations

import datetime as dt
import functools
import math
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ppdzd_blocks.blocks.readers import timestamps
from ppdzd_blocks.blocks.readers.csv_header import SECONDS, names_time, unit_of, words_of
from ppdzd_blocks.blocks.readers.csv_table import CLOCK, DATE, NUMBER, STAMP, TIMES, Table
from ppdzd_blocks.support.checks import Array

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_PARTS = {
    "year": "year|yr|yy|yyyy|jahr",
    "month": "month|mon?|mm|monat",
    "day": "day|dy|dd|day of (?:the )?month",
    "day of year": "doy|j ?day|julian(?: day)?|day of (?:the )?year",
    "hour": "(?:hour|hr|hh|he|stunde)(?: ending| of day)?(?: [a-z]{1,3}t| utc)?",
    "minute": "minute|min|mn|mi",
    "second": "second|sec|ss",
    "hhmm": "(?:time )?hh ?mm|time|hour minute|hr ?mi?n|[aceghlmp]{1,2}[sd]t|utc|gmt",
}
_COUNTER = re.compile(r"|x|n|k|nr|no|index|idx|seq(?:uence)?|(?:sample|point|scan|record)s?\b.*")
_NO_YEAR = (2001, 2004)  # for dates with none: a common year, or a leap year for 29 February


def time_columns(table: Table, interval: float | None, notes: list[str]) -> list[int]:
    """The columns that hold the time. None do if the rows are samples at a known interval."""
    kinds = table.kinds
    if stamps := [i for i, kind in enumerate(kinds) if kind == STAMP]:
        return [next((i for i in stamps if len(set(_sampled(table, i))) > 1), stamps[0])]
    if dated := [kinds.index(kind) for kind in (DATE, CLOCK) if kind in kinds]:
        if CLOCK not in kinds:
            return dated + _time_of_day(table, dated)
        halves = [i for i, cell in enumerate(table.sample[0]) if cell.upper() in ("AM", "PM")]
        if DATE not in kinds:
            dated = (_date_columns(table) or [0] * _is_compact(table, 0)) + dated
        return dated + [i for i in halves if i == dated[-1] + 1 and i < len(kinds)]
    if dated := _date_columns(table):
        return dated + _time_of_day(table, dated)
    numeric = [i for i, kind in enumerate(kinds) if kind == NUMBER]
    if not numeric:
        raise ValueError("found no column of times: name it with time=")
    if len(numeric) == 1 and (interval or table.interval):
        return []
    for i in numeric:
        if _is_compact(table, i) and (hours := _time_of_day(table, [i])):
            return [i, *hours]
        words = words_of(table.names[i])
        temperature = i != numeric[0] and words[:1] == ["t"] and words[1:] not in ([], ["s"])
        in_seconds = i == numeric[0] and names_time(table.headings[i])  # by the unit under it
        if not temperature and (in_seconds or names_time(table.names[i])):
            return [i]
    if interval or table.interval:
        counters = (i for i in numeric if words_of(table.names[i]) and _is_counter(table, i))
        return _beside_samples(table, next(counters, numeric[0]), interval)
    if table.has_header:
        notes.append(
            f"no column is named as time, so {table.names[numeric[0]]!r} was taken for it. "
            "To be sure, pass time=, or interval= if it counts samples"
        )
    return numeric[:1]


def _sampled(table: Table, index: int) -> list[str]:
    return [row[index] for row in table.sample if index < len(row)]


def _sampled_numbers(table: Table, index: int) -> Array:
    cells = (cell.replace(",", ".") for cell in _sampled(table, index))
    return np.array(
        [c for c in cells if re.fullmatch(r"[-+]?[\d]*\.?\d+(?:[eE][-+]?\d+)?", c)], float
    )


def _is_counter(table: Table, index: int) -> bool:
    return table.has_header and bool(_COUNTER.fullmatch(" ".join(words_of(table.names[index]))))


def _beside_samples(table: Table, first: int, interval: float | None) -> list[int]:
    """That column, if it numbers the samples or gives their times, and is no sample itself."""
    steps = np.diff(_sampled_numbers(table, first))
    stated = interval or (table.interval.seconds if table.interval else math.nan)
    paced = steps.size and (np.all(steps == 1) or np.allclose(steps, stated, rtol=0.1, atol=0))
    rises = np.all(steps > 0) and (_is_counter(table, first) or not (table.has_header or interval))
    return [first] if paced or rises else []


def _part(table: Table, index: int) -> str | None:
    """The part of a date or a time of day that a column of numbers is named as."""
    words = " ".join(words_of(table.names[index]))
    if table.kinds[index] != NUMBER:
        return None
    if words == "mm" and index and _part(table, index - 1) == "hour":
        return "minute"
    return next((part for part, names in _PARTS.items() if re.fullmatch(names, words)), None)


def _date_columns(table: Table) -> list[int]:
    parts = [_part(table, i) for i in range(len(table.names))]
    for needed in (_CALENDAR[:3], ("year", "day of year"), _CALENDAR[1:3]):
        if set(needed) <= set(parts):
            found = [parts.index(part) for part in needed]
            # After a column of times, a part of a date is only a value.
            ahead = [i for i in range(min(found)) if table.kinds[i] == NUMBER]
            timed = any(names_time(table.names[i]) and parts[i] != "hour" for i in ahead)
            return [] if timed and len(needed) < 3 else found
    return []


def _time_of_day(table: Table, date: list[int]) -> list[int]:
    """The columns of numbers that divide the day."""
    parts = [_part(table, i) for i in range(len(table.names))]
    days = list(zip(*(_sampled(table, i) for i in date), strict=False))
    if len(set(days)) == len(days):  # daily rows may have a value called "Time", "HR" or "LST"
        sure = ("hhmm", *_CALENDAR[3:]) if len(date) > 1 else ("hhmm",)
        parts = [p if n.lower() in sure else None for p, n in zip(parts, table.names, strict=True)]
    found: list[int] = []
    for part in _CALENDAR[3:]:
        beside = [i for i, own in enumerate(parts) if own == part]
        beside = [i for i in beside if not found or i == found[-1] + 1 or table.names[i][3:]]
        if not beside:
            break
        found += beside[:1]
    return found or [i for i, part in enumerate(parts) if part == "hhmm"][:1]


def _is_compact(table: Table, index: int) -> bool:
    """Whether a column of digits holds dates, such as 20181014 or 201810141314."""
    return all(cell.isdigit() and timestamps.split(cell) for cell in _sampled(table, index)[:20])


def counts_time(table: Table, clock: list[int], time_unit: str | None) -> bool:
    """Whether the time is one number in some unit, and not a timestamp."""
    if len(clock) > 1 or table.kinds[clock[0]] in TIMES:
        return False
    digits = _is_compact(table, clock[0]) or "hhmm" in table.headings[clock[0]].lower()
    return time_unit is not None or not digits


def stamps_of(table: Table, clock: list[int], columns: Sequence[Iterable[str]]) -> Iterator[str]:
    """Each row's time as one timestamp, whether its parts are text or numbers."""
    rows = zip(*columns, strict=True)
    parts = [
        "text" if table.kinds[i] != NUMBER or _is_compact(table, i) else _part(table, i)
        for i in clock
    ]
    if len(clock) == 1 and parts != ["text"]:
        parts = ["hhmm"]
    if None in parts and "text" not in parts and len(clock) >= 3:
        parts = list(_CALENDAR[: len(clock)])
    if None in parts or set(parts) == {"text"} or len(parts) != len(clock):
        return map(" ".join, rows)
    for at, index in enumerate(clock):
        if parts[at] in ("hour", "hhmm"):
            parts[at] = _clock_layout(table, index, str(parts[at]), "minute" in parts)
    year = None
    if "month" in parts and "day" in parts and "year" not in parts:
        dates = zip(columns[parts.index("month")], columns[parts.index("day")], strict=True)
        year = _NO_YEAR[any((m.strip(" 0"), d.strip()) == ("2", "29") for m, d in dates)]
    # An EPW file counts its hours from 1, and its minutes up to 60 within the hour.
    early = 3600 if table.is_epw and "hour" in parts else 0
    return (_stamp(parts, cells, year, early) for cells in rows)


def _clock_layout(table: Table, index: int, part: str, with_minutes: bool) -> str:
    """Whether numbers beside a date are hours, HHMM or HHMMSS."""
    numbers, heading = _sampled_numbers(table, index), table.headings[index].lower()
    most = numbers.max(initial=0)
    if "hhmmss" in heading or most > 2400:
        return "hhmmss"
    if "hhmm" in heading or (most > 24 and np.all(numbers % 1 == 0)):
        return "hhmm"
    if part == "hour" or with_minutes or np.any(numbers % 1):
        return "hour"
    if heading.strip() == "time" or (most >= 23 and len(set(numbers)) <= 25 < len(numbers)):
        raise ValueError(
            f"column {table.names[index]!r} may count hours or be HHMM: pass time= and its layout, "
            "such as time_format='%Y %j %H' or '%Y %j %H%M'"
        )
    return "hhmm"


def _stamp(parts: list[str | None], cells: tuple[str, ...], year: int | None, early: int) -> str:
    """The timestamp, or the cells as they are if they make none, for the error to show."""
    texts = [cell for part, cell in zip(parts, cells, strict=True) if part == "text"]
    try:
        n = {
            part: float(cell.replace(",", "."))
            for part, cell in zip(parts, cells, strict=True)
            if part != "text"
        }
        if "day" in n or "day of year" in n:
            day = n.get("day", n.get("day of year"))
            texts.insert(0, _date(n.get("year", year or _NO_YEAR[1]), n.get("month"), day))
        if not n.keys() & {"hour", "hhmm", "hhmmss"}:
            return " ".join(texts)
        hours, minutes, seconds = n.get("hour", 0), n.get("minute", 0), n.get("second", 0)
        if "hour" not in n:
            digits, seconds = divmod(n["hhmmss"], 100) if "hhmmss" in n else (n["hhmm"], seconds)
            hours, minutes = divmod(digits, 100)
        if not (0 <= minutes < 60 + bool(early) and 0 <= seconds < 61):
            raise ValueError
        minutes, seconds = divmod(round(3600 * hours + 60 * minutes + seconds - early, 9), 60)
        return f"{' '.join(texts)} {minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:012.9f}"
    except (ValueError, OverflowError):
        return " ".join(cells)


@functools.lru_cache(maxsize=64)
def _date(year: float, month: float | None, day: float) -> str:
    if day % 1 or (month is None and not 1 <= day <= 366):
        raise ValueError
    year = int(year) if year >= 100 else timestamps.century(int(year))
    if month is None:
        return (dt.date(year, 1, 1) + dt.timedelta(days=day - 1)).isoformat()
    return dt.date(year, int(month), int(day)).isoformat()


def sample_interval(table: Table, notes: list[str]) -> float:
    """The seconds between samples, as the header states them."""
    assert table.interval
    seconds, text, has_unit = table.interval
    if math.isnan(seconds):
        raise ValueError(f"the unit in the header's row {text!r} is not known: pass interval=")
    if not has_unit and seconds >= 1:
        notes.append(f"{text!r} has no unit, so it was read as seconds. To be sure, pass interval=")
    return seconds


def counted(
    table: Table,
    index: int,
    numbers: Array,
    rows: Array,
    unit: str | None,
    interval: float | None,
    notes: list[str],
) -> Array:
    """Seconds from a column of numbers, in the unit that the user or the header gives."""
    for i in np.flatnonzero(~np.isfinite(numbers))[:1]:
        raise ValueError(f"row {rows[i]:.0f} has no time: correct or remove the row")
    heading, elapsed = table.headings[index], numbers - numbers[0]
    whole = not np.any(numbers % 1)
    if interval is not None:
        if unit or not whole:
            raise ValueError(
                f"interval= is the time between samples, but column {table.names[index]!r} holds "
                "times, not the numbers of samples: leave interval= out"
            )
        return elapsed * interval
    if unit := unit or unit_of(heading):
        return elapsed * SECONDS[unit]
    step = np.median(np.abs(np.diff(numbers))) if len(numbers) > 1 else 1
    if table.interval and whole and step != table.interval.seconds:
        if step == 1 and not names_time(heading):
            return elapsed * sample_interval(table, notes)
        notes.append(
            f"the header has {table.interval.text!r}, but column {table.names[index]!r} was read "
            "as seconds. Pass interval= if it counts samples, or else time_unit="
        )
    _doubt_seconds(numbers, step, rows, heading, notes)
    return elapsed


def _doubt_seconds(
    numbers: Array, step: float, rows: Array, heading: str, notes: list[str]
) -> None:
    """Object to numbers with no unit that look like something else than seconds."""
    first, doubt, likely = numbers[0], None, True
    if 30_000 < first < 60_000 and (step < 0.5 or "date" in heading.lower()):
        doubt = "a spreadsheet's count of days: pass time_unit='d'"
    elif first > 1e11:
        doubt = "in a unit below a second: pass time_unit='ms', 'us' or 'ns'"
    elif 1.9e9 < first < 2.1e9 and timestamps.split(f"{first:.0f}00"):
        doubt = "a date and an hour: pass time_format='%Y%m%d%H'"
    elif pace := _pace_as_clock(numbers):
        doubt = "hours and minutes: pass time_format='%H%M'"
        likely = pace < 30  # 0, 30, 100, 130 may as well be the corners of a square wave
    elif re.search(r"[\[(](?!utc|gmt|local|unix|epoch)[^\W\d]", heading, re.I):
        doubt = f"in the unit that {heading!r} names: pass time_unit="
    if doubt:
        message = (
            f"row {rows[0]:.0f}: the time {first:.15g} may be {doubt}, "
            "or time_unit='s' if it is in seconds"
        )
        if likely:
            raise ValueError(message)
        notes.append(message)


def _pace_as_clock(numbers: Array) -> float:
    """The minutes between rows, if the numbers are evenly spaced as HHMM and only so. Else 0."""
    hours, minutes = np.divmod(numbers, 100)
    if len(numbers) < 4 or np.any((numbers % 1 > 0) | (minutes >= 60) | (hours < 0) | (hours > 24)):
        return 0.0
    steps = np.diff(60 * hours + minutes) % 1440
    return float(steps[0]) if np.ptp(steps) == 0 and np.ptp(np.diff(numbers)) > 0 else 0.0
