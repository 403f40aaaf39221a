"""Import bdsim without the libraries that it names at the top of its files and seldom uses.

pyplot, SciPy's solvers and spatialmath are most of the time that importing it takes. Only bdsim's
own modules get stand-ins: `sys.modules` holds none, and any other import gets the real thing.
"""

from __future__ import annotations

import builtins
import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

HEAVY = ("matplotlib", "scipy", "spatialmath")


class Deferred:
    """Stands for a module or a class in some globals, and gives way to it on first use."""

    def __init__(self, name: str, scope: dict[str, Any], importing: list[bool]) -> None:
        vars(self).update(_name=name, _scope=scope, _importing=importing)

    def _real(self, rebind: bool = True) -> Any:
        real = pkgutil.resolve_name(self._name)
        if rebind:
            self._scope.update(
                {key: real for key, held in list(self._scope.items()) if held is self}
            )
        return real

    def __getattr__(self, name: str) -> Any:
        if self._importing:
            return Deferred(f"{self._name}.{name}", self._scope, self._importing)
        real = self._real(rebind=self._name not in HEAVY)  # `import scipy.linalg` binds `scipy`
        if self._name in HEAVY and not name.startswith("_") and not hasattr(real, name):
            return importlib.import_module(f"{self._name}.{name}")
        return getattr(real, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._real(), name, value)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._real()(*args, **kwargs)

    def __instancecheck__(self, instance: Any) -> bool:
        return isinstance(instance, self._real())

    def __mro_entries__(self, bases: Any) -> tuple[type]:
        return (self._real(),)


if TYPE_CHECKING:
    import networkx as nx
else:
    nx = Deferred("networkx", {}, [])  # a fifth of the import, and needed only from the first run

__all__ = ["import_bdsim", "nx"]


def import_bdsim() -> None:
    ordinary, importing = builtins.__import__, [True]

    def deferring(
        name: str, scope: Any = None, local: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        top, importer = name.partition(".")[0], (scope or {}).get("__name__") or ""
        if top in HEAVY and not level and importer.partition(".")[0] == "bdsim":
            return Deferred(name if fromlist else top, scope, importing)
        return ordinary(name, scope, local, fromlist, level)

    builtins.__import__ = deferring  # type: ignore[assignment]
    try:
        importlib.import_module("bdsim.blocks")
    finally:
        builtins.__import__ = ordinary
        importing.clear()
