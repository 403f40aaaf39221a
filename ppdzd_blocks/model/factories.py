"""`GAIN`, `SUM` and bdsim's other blocks where `bdsim.bdload` looks for them."""

from __future__ import annotations

from typing import Any

from ppdzd_blocks.support.errors import DiagramError, choices


class Attributes(dict[str, Any]):
    """A diagram's `__dict__`. bdload asks it for the factories, which are on the class."""

    def __init__(self, diagram: object) -> None:
        self._diagram = diagram

    def __missing__(self, name: str) -> Any:
        if not name.isupper():
            raise KeyError(name)
        if not hasattr(self._diagram, name):  # after a KeyError, bdload repeats the last block
            known = filter(str.isupper, dir(self._diagram))
            raise DiagramError(f"bdsim has no block {name!r}: {choices(name, known)}")
        return getattr(self._diagram, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
