"""The tests that the `Supervisor` makes of each reading. Each keeps only a few numbers."""

from __future__ import annotations

from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.records import Record, Row, Table, Vector
from ppdzd_blocks.run.periodic import LARGEST_MEASUREMENT, MISSING

RATE = 1 / 32  # per sample: what counts as usual is learnt over about 32 samples
FORGETTING = 0.95  # per sample, of the largest recent move: a plant that lags may still answer it
ROUNDING = 1e-12  # of a reading: a smaller change is that of floating point
AT_REST = 1e-8  # of an input's scale: no probe is this small
# For each CUSUM: the share of bad samples that is let pass, and the surplus that raises the alarm.
MISSING_SHARE, MISSING_SURPLUS = 0.2, 3.0  # the loops ride out fewer gaps; four in a row are enough
WILD_SHARE, WILD_SURPLUS = 0.02, 6.0  # a spike makes two jumps, and three spikes may be chance
BEYOND_SHARE, BEYOND_SURPLUS = 0.7, 10.0  # a probe on a limit is beyond it half the time
WILD = 4.0  # times the largest recent change: for Gaussian noise, about 12 standard deviations
SLIGHT = 0.1  # of a reading's range so far: a smaller change is not wild, however quiet it has been
STILL = 40  # usual waits for a change: longer than a dropout or a slow sensor holds a value
LIVELY = 0.5  # of the changes: a sensor that mostly moves by one level may well rest on one
FEWEST_CHANGES = 12  # that show a sensor to be lively
UNEVEN = 0.05  # of a level: rounded readings differ by whole levels, to within this
LEVELS = 3  # by which a move should change a reading, for no change to be a surprise
STALLED, PROGRESS = 150, 0.75  # samples in which the excess must fall to this share of itself
DEAD = 40  # misses in a row of one sensor: longer than a dropout lasts


class Cusum(Row):
    """Page's cumulative sum test of how often something happens."""

    total: float
    ringing: bool
    mean: float  # of its size, lately


class Habits(Row):
    """How a reading usually behaves."""

    last: float
    change: float  # the last one
    changes: float  # their number, up to what it takes to learn their size
    usual: float  # the median size of a change
    largest: float  # of the recent ones
    quantum: float  # the smallest ever
    grain: float  # their greatest common divisor, which is next to nothing unless it is rounded
    lively: float  # the share of them that were of more than one quantum
    move: float  # how far the inputs usually move with one
    wait: float  # the usual number of samples from one to the next
    still: float  # the samples since the last one, in which it had cause to change
    lowest: float
    highest: float
    misses: float  # in a row
    reference: float  # the excess over a limit that the controller has to improve on
    stalled: float  # the samples for which it has not


class Severities(Row):
    """A reading's alarms. Each is 0, or the larger the worse."""

    missing: float  # the share of the recent samples
    frozen: float  # the samples for which it has not changed
    wild: float  # the share of the recent samples
    violated: float  # the mean excess over a limit, in usual changes
    infeasible: float  # the same


class Sensor(Record):
    habits: Habits
    gaps: Cusum
    jumps: Cusum
    excess: Cusum
    severities: Severities
    low: float
    high: float
    needed: bool  # whether the controller cannot do without it
    slowness: float  # how many times longer than usual the probe may keep it beyond a limit


class Motion(Row):
    """How far the inputs have moved, in scales."""

    now: float
    peak: float  # the largest recent move
    usual: float  # the mean of that


class Readings(Record):
    motion: Motion
    f: Vector
    g: Vector
    valid: Vector
    sensors: Table[Sensor]
    patience: float


@kernel
def _test(cusum: Cusum, size: float, share: float, surplus: float) -> float:
    """Take in one sample, which is bad if its size is above 0. Returns the severity.

    The alarm rings from `surplus` until the sum is back at 0. The sum is capped, so that the alarm
    ends as soon after a long fault as after a short one.
    """
    cusum.mean = cusum.mean + RATE * (size - cusum.mean) if cusum.total else size
    cusum.total = clip(cusum.total + (size > 0) - share, 0.0, 2 * surplus)
    cusum.ringing = cusum.total >= surplus or (cusum.ringing and cusum.total > 0)
    return cusum.mean if cusum.ringing else 0.0


@kernel
def _is_wild(habits: Habits, change: float, motion: Motion) -> bool:
    """Whether a change is far larger than usual, and neither the inputs nor a trend explain it."""
    largest = habits.largest * max(1.0, motion.peak / (motion.usual + AT_REST))
    large = abs(change) > max(WILD * largest, SLIGHT * (habits.highest - habits.lowest))
    return habits.changes * RATE >= 1 and large and abs(change - habits.change) > abs(change) / 2


@kernel
def _common_grain(grain: float, size: float, least: float) -> float:
    """One step of Euclid's algorithm, which ends at `least` for a reading that is not rounded."""
    if grain <= 2 * least:
        return least
    over = size % grain
    left = min(over, grain - over)
    return max(left, least) if left > UNEVEN * grain else min(grain, size)


@kernel
def _learn(habits: Habits, y: float, move: float) -> None:
    """Take note of a change that is not wild."""
    change, least = y - habits.last, ROUNDING * abs(y)
    size = max(abs(change), least)
    habits.changes = min(habits.changes + 1, 1 / RATE)
    habits.quantum = min(size, habits.quantum or size)
    habits.grain = _common_grain(habits.grain or size, size, least)
    habits.largest = max(size, (1 - RATE / 2) * habits.largest)
    if habits.changes * RATE < 1:
        habits.usual += (size - habits.usual) / habits.changes
    else:  # a step up or down, so that it settles at the median
        habits.usual *= 1 + 2 * RATE if size > habits.usual else 1 / (1 + 2 * RATE)
    # The range grows no faster than the reading moves, so that a burst of faults stays outside it.
    habits.lowest = clip(y, habits.lowest - size, habits.lowest)
    habits.highest = clip(y, habits.highest, habits.highest + size)
    habits.wait += RATE * min(habits.still - habits.wait, STILL * (1 + habits.wait))
    if size < 1.5 * max(habits.quantum, least):
        habits.lively -= habits.lively / habits.changes
    elif move or change * habits.change < 0:  # the probe or noise, and not a plant that settles
        habits.lively += (1 - habits.lively) / habits.changes
        habits.move += 4 * RATE * (move - habits.move)


@kernel
def _should_change(habits: Habits, move: float) -> bool:
    """Whether this move is of the usual size, or else should still show in a fine reading."""
    if move + AT_REST >= habits.move / 2:
        return True
    share = move / habits.move
    share *= 1.0 if habits.lowest < habits.last < habits.highest else share  # an optimum is flat
    return share * habits.usual > LEVELS * habits.grain


@kernel
def _check_reading(sensor: Sensor, y: float, motion: Motion) -> None:
    """Is it wild, or frozen?"""
    habits, severities = sensor.habits, sensor.severities
    if not habits.changes and not habits.last:
        habits.last = habits.lowest = habits.highest = y
    change = y - habits.last
    wild = _is_wild(habits, change, motion)
    severities.wild = _test(sensor.jumps, 1.0 * wild, WILD_SHARE, WILD_SURPLUS)
    if change and not wild:
        _learn(habits, y, motion.now)
    if change:
        habits.last, habits.change, habits.still = y, change, 0.0
    elif _should_change(habits, motion.now):
        habits.still += 1
    # It may rest at the end of its range that is away from its limit, as max(0, g) does.
    floor = y <= habits.lowest and (sensor.high < MISSING or not y)
    ceiling = y >= habits.highest and sensor.low > -MISSING
    rests = (floor or ceiling) and abs(habits.change) <= habits.largest  # unless it leapt there
    lively = habits.lively > LIVELY and habits.changes >= FEWEST_CHANGES
    frozen = lively and habits.still >= STILL * (1 + habits.wait) and not rests
    severities.frozen = habits.still if frozen else 0.0


@kernel
def _check_limits(sensor: Sensor, y: float, optimising: float) -> None:
    """Is it beyond a limit by more than noise and the probe explain, and is that being mended?"""
    habits, severities = sensor.habits, sensor.severities
    excess, usual = max(y - sensor.high, sensor.low - y), max(habits.usual, ROUNDING * abs(y))
    surplus = BEYOND_SURPLUS * sensor.slowness
    mean = _test(sensor.excess, excess if excess > usual else 0.0, BEYOND_SHARE, surplus)
    severities.violated = mean / max(usual, ROUNDING * mean) if mean else 0.0
    improved = mean < PROGRESS * habits.reference and habits.stalled < STALLED
    if improved or not mean or not habits.reference:
        habits.reference, habits.stalled = mean, 0.0
    habits.stalled += optimising / sensor.slowness
    severities.infeasible = severities.violated if habits.stalled >= STALLED else 0.0


def declare_frozen(habits: Habits, value: float) -> None:
    """Have a reading count as frozen until it leaves this value."""
    habits.last, habits.changes, habits.lively = value, 1 / RATE, 1.0
    habits.still, habits.change = STILL * (1 + habits.wait), habits.largest + abs(value) + 1


@kernel
def note_move(motion: Motion, move: float) -> None:
    """Take in how far the inputs moved for the sample that is about to be tested."""
    motion.usual += RATE * (motion.peak - motion.usual)
    motion.now, motion.peak = move, max(FORGETTING * motion.peak, move)


@kernel
def check_sensor(sensor: Sensor, y: float, motion: Motion, optimising: float) -> None:
    """Test one reading. `optimising` is 0 while the controller has no say."""
    missing = not abs(y) < LARGEST_MEASUREMENT
    sensor.severities.missing = _test(sensor.gaps, 1.0 * missing, MISSING_SHARE, MISSING_SURPLUS)
    sensor.habits.misses = sensor.habits.misses + 1 if missing else 0.0
    if not missing:
        _check_reading(sensor, y, motion)
        _check_limits(sensor, y, optimising)


@kernel
def check_readings(readings: Readings, move: float, optimising: bool) -> bool:
    """Test one sample, for which the inputs made this move. Returns whether to trust it."""
    f, valid, trusted, silent = readings.f, readings.valid, True, True
    note_move(readings.motion, move)
    for c, sensor in enumerate(readings.sensors):
        y = f[c] if c < f.size else readings.g[c - f.size]
        y = y if valid[min(c, valid.size - 1)] else MISSING
        check_sensor(sensor, y, readings.motion, 1.0 * optimising)
        if sensor.needed:
            silent = silent and sensor.habits.misses >= readings.patience
            dead = sensor.habits.misses >= max(DEAD, readings.patience)
            trusted = trusted and not (dead or sensor.severities.frozen)
    return trusted and not silent
