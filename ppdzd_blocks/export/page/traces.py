"""A run's signals, thinned and packed for a page. Every row's band still holds all its steps."""

from __future__ import annotations

import base64
import zlib
from typing import Any

import numpy as np

from ppdzd_blocks.model.signals import SignalInfo
from ppdzd_blocks.results.envelope import binned
from ppdzd_blocks.results.result import Result, Trace
from ppdzd_blocks.support.checks import Array

_BUDGET = 4_000_000  # bytes of packed rows, so that with plotly a page stays under 10 MB
_MOST_ROWS, _MOST_CELLS = 20_000, 3_000_000  # the second is rows times channels
_FEWEST_ROWS = 600  # about one a pixel. With thousands of channels, this outranks the budget
_MARGIN = 0.9  # fewer rows pack less well
_OFFSET_FROM = 100.0  # times its range. A channel further from zero would lose digits in float32
_PLOTS_AT_FIRST = 4
_LOOP_SIGNALS = (("x_hat",), ("f",), ("y", "g"), ("lambda",))


def first_shown(run: Result) -> list[str]:
    """The signals of the scopes, or else of an optimising loop, or else the first few."""
    watched = [name for names in run.metadata.get("scopes", {}).values() for name in names]
    usual = [name for names in _LOOP_SIGNALS for name in [n for n in names if n in run][:1]]
    names = dict.fromkeys(watched or (usual if "x_hat" in run else run))
    return [name for name in names if name in run and run[name].shape[1]][:_PLOTS_AT_FIRST]


def traces(run: Result) -> dict[str, Any]:
    """The rows' times, and each signal's description and packed rows."""
    names = [name for name in run if run[name].shape[1]]
    channels = max(sum(run[name].shape[1] for name in names), 1)
    rows = max(min(run.t.size, _MOST_ROWS, _MOST_CELLS // channels), 2)
    while True:
        thinned = _thinned(run, names, rows)
        size = sum(map(len, thinned["packs"]))
        if size <= _BUDGET or rows <= _FEWEST_ROWS:
            return thinned
        rows = max(int(_MARGIN * rows * _BUDGET / size), _FEWEST_ROWS)


def _thinned(run: Result, names: list[str], rows: int) -> dict[str, Any]:
    packs: dict[str, int] = {}  # a signal with several names is stored once
    signals, t, durations = [], run.t, run._durations
    for name in names:
        t, durations, trace = binned(run.t, run._durations, run._trace(name), rows)
        offset, pack = _packed(trace, durations)
        place = {"offset": offset.tolist(), "pack": packs.setdefault(pack, len(packs))}
        signals.append({"name": name, **_described(run.info.get(name, SignalInfo())), **place})
    edges = np.append(t, t[-1] + durations[-1])
    return {"edges": _text(edges.astype("<f8")), "signals": signals, "packs": list(packs)}


def _described(info: SignalInfo) -> dict[str, Any]:
    def finite(bounds: Any) -> list[float | None]:
        return [float(bound) if np.isfinite(bound) else None for bound in bounds]

    words = {
        "label": info.label,
        "unit": info.unit,
        "units": info.units,
        "channels": info.channels,
    }
    return words | {side: finite(getattr(info, side)) for side in ("limits", "lower", "upper")}


def _packed(trace: Trace, durations: Array) -> tuple[Array, str]:
    """Each channel's offset, and its means, lows and highs in float32, rounded outwards."""
    line = np.where(durations[:, None] > 0, trace.mean, trace.values)
    with np.errstate(over="ignore", invalid="ignore"):
        spread = trace.high.max(0) - trace.low.min(0)
        offset = np.where(np.abs(line[-1]) > _OFFSET_FROM * spread, line[-1], 0.0)
        exact = np.stack([line, trace.low, trace.high]) - offset
        mean, low, high = rounded = exact.astype("<f4")
    swings = trace.low < trace.high  # a row of one value needs no band
    np.nextafter(low, -np.inf, out=low, where=swings & (low > exact[1]))
    np.nextafter(high, np.inf, out=high, where=swings & (high < exact[2]))
    np.clip(mean, low, high, out=mean)
    return offset, _text(rounded.transpose(2, 0, 1))


def _text(numbers: np.ndarray) -> str:
    """An array as base64, deflated. Its numbers' like bytes go together, which packs better."""
    planes = np.ascontiguousarray(numbers).view(np.uint8).reshape(-1, numbers.itemsize).T
    return base64.b64encode(zlib.compress(planes.tobytes(), 4)).decode()
