"""Choose a probe's frequencies, and check ones chosen by hand."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.probes.waves import CodeProbe, SineProbe, SquareProbe, TriangleProbe
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.model.timing import snap
from ppdzd_blocks.support.checks import Array, count, positive, show
from ppdzd_blocks.support.errors import DiagramError, choices

__all__ = ["cross_talk", "design_frequencies"]

# Square and triangle waves share no harmonic only if their common period is 2**(n - 1) cycles.
MOST_CHANNELS = {"sine": 10_000, "square": 32, "triangle": 32}
MOST_CYCLES = 2**42  # in the common period; beyond it floats blur the ratios
CANDIDATES = 128  # tried for each channel
HARMONICS = np.arange(1, 10, 2)  # whose beats the choice keeps fast


@dataclass(frozen=True, eq=False)
class CrossTalk:
    """What `cross_talk` finds. Print it for a report in words.

    Attributes:
        matrix: Entry (i, j) is the share of the slope in channel j that shows up, on average, in
            the gradient of channel i. The diagonal is zero.
        sums: For sines, each (i, j, k) with f_i + f_j = f_k and i <= j. Once the plant shifts the
            phase, its curvature in channels i and j shows up in the gradient of channel k.
        beat: In Hz, the smallest difference between two frequencies, the slowest frequency, or a
            code's frame rate. It is the slowest large ripple that the filter must remove.
    """

    matrix: Array
    sums: tuple[tuple[int, int, int], ...]
    beat: float

    @property
    def worst(self) -> float:
        """The largest entry of `matrix`, without its sign."""
        return float(np.abs(self.matrix).max())

    def __str__(self) -> str:
        lines = []
        if self.worst:
            i, j = divmod(int(np.abs(self.matrix).argmax()), len(self.matrix))
            pairs = np.count_nonzero(self.matrix) // 2
            lines.append(
                f"Channel {j} leaks {100 * self.worst:.3g}% into channel {i}"
                + (f", the worst of {pairs} pairs." if pairs > 1 else ".")
            )
        if self.sums:
            i, j, k = self.sums[0]
            cause = f"twice that of channel {i}" if i == j else f"the sum of those of {i} and {j}"
            more = f" (one of {len(self.sums)} such cases)" if len(self.sums) > 1 else ""
            lines.append(
                f"The frequency of channel {k} is {cause}{more}, so curvature can leak in."
            )
        return " ".join(
            [*(lines or ["No cross-talk."]), f"The slowest beat is {self.beat:.4g} Hz."]
        )


def cross_talk(probe: Block) -> CrossTalk:
    """How much a probe's channels leak into each other's gradients, from closed forms.

    The plant is taken to be static, or late by just the probe's `delay`.

    Args:
        probe: A `SineProbe`, `SquareProbe`, `TriangleProbe` or `CodeProbe`.

    Returns:
        A report with `matrix`, `worst`, `sums` and `beat`. Print it to read it in words.
    """
    if isinstance(probe, CodeProbe):
        return CrossTalk(np.zeros((probe.n, probe.n)), (), 1 / (len(probe.codes) * probe.period))
    if not isinstance(probe, SineProbe | SquareProbe | TriangleProbe):
        raise DiagramError(
            f"cannot find the cross-talk of a {type(probe).__name__}: give a probe, such as "
            "SquareProbe(frequencies, amplitude)"
        )
    frequencies = probe.frequencies
    matrix = np.zeros((frequencies.size, frequencies.size))
    beat = float(np.diff(np.sort(frequencies), prepend=0).min())
    if isinstance(probe, SineProbe):
        return CrossTalk(matrix, tuple(_sums(frequencies)), beat)
    triangle = isinstance(probe, TriangleProbe)
    ratios = [snap(f).as_integer_ratio() for f in frequencies]
    for (i, (a, b)), (j, (c, d)) in itertools.combinations(enumerate(ratios), 2):
        pq = a * d * c * b // math.gcd(a * d, c * b) ** 2  # the ratio is p/q in lowest terms
        if pq % 2 and pq < 10**12:
            matrix[i, j] = matrix[j, i] = (2 - pq % 4) / pq**2 if triangle else 1 / pq
    return CrossTalk(matrix * probe.amplitude / probe.amplitude[:, None], (), beat)


def _sums(frequencies: Array) -> Iterator[tuple[int, int, int]]:
    order = np.argsort(frequencies)
    ranked = np.append(frequencies[order], math.inf)
    for i, frequency in enumerate(frequencies):
        totals = frequency + frequencies[i:]
        places = np.searchsorted(ranked, totals * (1 - 1e-14))
        for j in np.flatnonzero(ranked[places] <= totals * (1 + 1e-14)):
            yield i, i + int(j), int(order[places[j]])


def design_frequencies(n: int, band: ArrayLike, waveform: str) -> Array:
    """Frequencies with no cross-talk, in rising order, and with a short common period.

    Sines get evenly spaced odd multiples of one base, so that none is a sum of two others. Square
    and triangle waves get multiples that each hold a different power of two, so that no two share
    a harmonic. Their common period doubles with each channel: beyond about ten, prefer sines or a
    `CodeProbe`.

    Args:
        n: The number of channels: at most 10,000 sines, or 32 square or triangle waves.
        band: The lowest and the highest frequency allowed, in Hz.
        waveform: "sine", "square" or "triangle".
    """
    if not isinstance(waveform, str) or waveform not in MOST_CHANNELS:
        known = tuple(MOST_CHANNELS)
        raise DiagramError(f"there is no waveform {waveform!r}: {choices(str(waveform), known)}")
    n, edges = count("n", n, 1), positive("band", band)
    if edges.size != 2 or edges[0] >= edges[1]:
        raise DiagramError(f"band is {show(edges)}: give (lowest, highest) in Hz")
    if n > MOST_CHANNELS[waveform]:
        raise DiagramError(
            f"n is {n}, and the limit is {MOST_CHANNELS[waveform]} {waveform} waves with no "
            "cross-talk: use a CodeProbe, or fewer channels by way of share_channels"
        )
    low, high = map(Fraction, edges.tolist())
    for base in _round_numbers(float(high)):
        slack = Fraction(1, 10**15)  # a band's edge of 0.3 means 3/10
        first, last = math.ceil(low * (1 - slack) / base), math.floor(high * (1 + slack) / base)
        if last > MOST_CYCLES:
            break
        options = _odd_multiples(first, last, 1)
        if waveform == "sine":
            multiples = list(options[-n:])
        else:
            multiples = _unrelated(first, last, n, 1 if waveform == "square" else 2)
        if len(multiples) == n:
            return np.clip(sorted(float(base * k) for k in multiples), *edges)
    raise DiagramError(
        f"band {show(edges)} is too narrow for {n} {waveform} waves: widen it, or use a CodeProbe"
    )


def _round_numbers(top: float) -> Iterator[Fraction]:
    """The numbers of two digits, downward from the decade of `top`."""
    for power in itertools.count(math.floor(math.log10(top)) - 1, -1):
        yield from (digits * Fraction(10) ** power for digits in range(99, 9, -1))


def _odd_multiples(first: int, last: int, unit: int) -> range:
    return range(unit * (-(-first // unit) | 1), last + 1, 2 * unit)


def _unrelated(first: int, last: int, n: int, decay: int) -> list[int]:
    """n numbers that each hold a different power of two, or none if there are too few.

    Each is the one whose harmonics, which fall as 1 / k**decay, beat least with those before it.
    """
    powers = (_odd_multiples(first, last, 2**power) for power in range(last.bit_length()))
    groups = [group for group in powers if group]
    if len(groups) < n:
        return []
    weights = np.outer(HARMONICS, HARMONICS) ** -float(decay)
    chosen: list[int] = []
    for group in reversed(groups[-n:]):
        options = group[:: -max(1, len(group) // CANDIDATES)]
        own, others = (np.outer(numbers, HARMONICS) for numbers in (options, chosen))
        beats = np.abs(own[:, None, :, None] - others[None, :, None, :])
        ripple = (weights / beats).sum(axis=(1, 2, 3)) + 1 / np.array(options)
        chosen.append(options[ripple.argmin()])
    return chosen
