"""The recent measurements, from which the plant's lag is learnt."""

from __future__ import annotations

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.lag import thresholds as lt
from ppdzd_blocks.blocks.adaptive.layout import index
from ppdzd_blocks.blocks.adaptive.signals import is_given
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.records import Record, Row, Table, Vector


class Entry(Row):
    """The means over some samples in a row. Variables are in their own units, from an origin."""

    duration: float  # in samples
    point: Vector  # the variables: the input, and then the context
    tried: Vector  # the same, without the probe
    y: Vector


class Log(Record):
    """A ring of entries. The newest grows until it is long enough."""

    entries: Table[Entry]
    newest: float
    filled: float  # the number of entries in use
    shares: Vector  # for how many of the newest entry's samples each channel was read


@kernel
def entries_in(log: Log) -> int:
    return index(log.filled, len(log.entries) + 1)


@kernel
def entry_at(log: Log, age: int) -> Entry:
    """The entry that is so many older than the newest."""
    room = len(log.entries)
    return log.entries[(index(log.newest, room) + room - age) % room]


@kernel
def samples_in(log: Log) -> float:
    total = 0.0
    for age in range(entries_in(log)):
        total += entry_at(log, age).duration
    return total


@kernel
def first_slope(log: Log, oldest: int, c: int) -> float:
    """By how much channel c changed in a sample, over the first few entries from `oldest` on."""
    first, time, slope = entry_at(log, oldest).y[c], 0.0, 0.0
    for age in range(oldest - 1, max(oldest - lt.RAMP_ENTRIES, 0) - 1, -1):
        entry = entry_at(log, age)
        time += entry.duration
        slope = (entry.y[c] - first) / time if is_given(entry.y[c]) else slope
    return slope


@kernel
def append(log: Log, now: Entry, stride: float) -> bool:
    """Add to the newest entry, or after `stride` samples start one. Returns whether it is full."""
    if not entries_in(log) or entry_at(log, 0).duration >= stride:
        log.newest = (index(log.newest, len(log.entries)) + 1) % len(log.entries)
        log.filled = min(entries_in(log) + 1, len(log.entries))
        entry_at(log, 0).flat[:] = 0.0
        log.shares[:] = 0.0
    entry = entry_at(log, 0)
    entry.duration += now.duration
    share = now.duration / entry.duration
    for i in range(now.point.size):
        entry.point[i] += share * (now.point[i] - entry.point[i])
        entry.tried[i] += share * (now.tried[i] - entry.tried[i])
    for c, y in enumerate(now.y):
        if not log.shares[c]:
            entry.y[c] = y if is_given(y) else th.MISSING
        if is_given(y):
            log.shares[c] += now.duration
            entry.y[c] += now.duration / log.shares[c] * (y - entry.y[c])
    return entry.duration >= stride
