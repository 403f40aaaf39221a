"""Random numbers that depend on a seed, a tick and a channel, and on nothing drawn before.

The generator is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, "Parallel random
numbers: as easy as 1, 2, 3", 2011). It only adds, shifts and masks, and never overflows 63 bits,
so Python's integers and compiled ones give the same bits.
"""

from __future__ import annotations

import math

from ppdzd_blocks.model.kernels import kernel

WORD = 0xFFFFFFFF
PARITY = 0x1BD11BDA
TICK_BITS = 40  # more ticks than a run may have steps; the other 24 bits count channels


@kernel
def _round(a: int, b: int, turn: int) -> tuple[int, int]:
    a = (a + b) & WORD
    return a, a ^ ((b & (WORD >> turn)) << turn | b >> (32 - turn))


@kernel
def threefry(key0: int, key1: int, a: int, b: int) -> tuple[int, int]:
    """Two random 32-bit words from a key and a counter of two such words each."""
    key2 = key0 ^ key1 ^ PARITY
    a, b = (a + key0) & WORD, (b + key1) & WORD
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a, b = _round(a, b, turn)
        key0, key1, key2 = key1, key2, key0
        a, b = (a + key0) & WORD, (b + key1 + group) & WORD
    return a, b


@kernel
def uniforms(seed: float, tick: float, channel: int) -> tuple[float, float]:
    """Two independent numbers, uniform on the open interval from 0 to 1."""
    key, count = int(seed), int(tick)
    high = (channel << (TICK_BITS - 32) | count >> 32) & WORD
    a, b = threefry(key & WORD, key >> 32, count & WORD, high)
    return (a + 0.5) / (WORD + 1), (b + 0.5) / (WORD + 1)


@kernel
def normal(seed: float, tick: float, channel: int) -> float:
    """A standard normal number, by the Box-Muller transform."""
    a, b = uniforms(seed, tick, channel)
    return math.sqrt(-2 * math.log(a)) * math.cos(2 * math.pi * b)
