"""How a signal is presented in plots and files."""

from __future__ import annotations

from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class SignalInfo:
    """What a signal means. Set it with `Diagram.describe`; a block may supply it too.

    Attributes:
        label: Words for the axis, in place of the signal's name.
        unit: The unit of every channel.
        channels: One name per channel.
        limits: Values drawn as dashed lines.
    """

    label: str = ""
    unit: str = ""
    channels: tuple[str, ...] = ()
    limits: tuple[float, ...] = ()

    def overridden(self, other: SignalInfo) -> SignalInfo:
        """This description with every field that `other` fills taken from there."""
        return replace(self, **{key: value for key, value in vars(other).items() if value})
