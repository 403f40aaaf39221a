"""How a signal is presented in plots and files."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

from ppdzd_blocks.support.checks import Array, vector


@dataclass(frozen=True, kw_only=True)
class SignalInfo:
    """What a signal means. Set it with `Diagram.describe`; a block may supply it too.

    Attributes:
        label: Words for the axis, in place of the signal's name.
        unit: The unit of every channel.
        channels: One name per channel.
        limits: Values drawn as dashed lines.
        units: Each channel's unit, where they differ.
        lower, upper: Each channel's own limit on that side, infinite if it has none, or one for
            all. Plots draw them with their channel, and `Result.violation` measures by them.
        shape: A matrix's (rows, columns), as the run found them. Its channels go row by row.
    """

    label: str = ""
    unit: str = ""
    channels: tuple[str, ...] = ()
    limits: tuple[float, ...] = ()
    units: tuple[str, ...] = ()
    lower: tuple[float, ...] = ()
    upper: tuple[float, ...] = ()
    shape: tuple[int, ...] = ()

    def overridden(self, other: SignalInfo) -> SignalInfo:
        """This description with every field that `other` fills taken from there."""
        filled = {key: value for key, value in vars(other).items() if value}
        if other.unit or other.units:
            filled |= {"unit": other.unit, "units": other.units}
        if other.limits:
            filled |= {"lower": other.lower, "upper": other.upper}
        return SignalInfo(**vars(self) | filled) if filled else self


BLANK = SignalInfo()


def stated(
    label: str = "",
    unit: str | Sequence[str] = "",
    channels: Sequence[str] = (),
    limits: ArrayLike = (),
    lower: ArrayLike = (),
    upper: ArrayLike = (),
) -> SignalInfo:
    """The description that the arguments of `Diagram.describe` make."""
    names = (channels,) if isinstance(channels, str) else tuple(map(str, channels))
    lines = tuple(vector("limits", limits).tolist())
    low, high = (
        tuple(vector(name, side, infinite=True).tolist())
        for name, side in (("lower", lower), ("upper", upper))
    )
    info = SignalInfo(label=label, channels=names, limits=lines, lower=low, upper=high)
    return info.overridden(in_units(unit))


def between(lower: Array, upper: Array) -> SignalInfo:
    """The description of a signal with these limits, which are infinite where it has none."""
    lows, highs = tuple(lower.tolist()), tuple(upper.tolist())
    levels = sorted(filter(math.isfinite, {*lows, *highs}))
    return SignalInfo(limits=tuple(levels), lower=lows, upper=highs)


def in_units(units: str | Sequence[str]) -> SignalInfo:
    """The description of a signal with one unit, or with one for each channel."""
    each = (units or "",) if isinstance(units, str | None) else tuple(map(str, units))
    return SignalInfo(unit=each[0]) if len(set(each)) == 1 else SignalInfo(units=each)
