"""The file of a saved run: a NumPy .npz archive that holds no pickle and no code.

Format 3 has the members below. All but the header are little-endian float64.

    ppdzd_run    UTF-8 JSON as bytes: format, settings, blocks (see `structure.describe`), signals
                 (those recorded), notes, t, steps, position (in the grid), states (each one's
                 "block/array" and size) and record (each of the next members' shape)
    states       the states and memories, end to end
    times, rows, running, marks, last    the record so far; `last` is the row at t, if there is one

States are stored by name, so a release that changes one must raise FORMAT and convert it here.
Formats 1 and 2 have other memories for relays, switches and gates, and an `Optimizer` with no lag.
`structure.upgrade` converts those. Format 1 also names a changed hard set's arguments in another
way, which the codec reads.
"""

from __future__ import annotations

import json
import math
import os
import zipfile
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ppdzd_blocks.engine.recorder import MAX_VALUES
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.results.file import FLOAT, _member, as_json
from ppdzd_blocks.run import changes, structure
from ppdzd_blocks.run.context import Context, Settings
from ppdzd_blocks.support.checks import Array, count, positive_number
from ppdzd_blocks.support.errors import DiagramError
from ppdzd_blocks.support.files import atomic

FORMAT, HEADER = 3, "ppdzd_run"
Path = str | os.PathLike[str]


def write(path: Path, context: Context, notes: dict[str, Any], last: Array | None) -> None:
    if why := context.hidden():
        raise DiagramError(
            f"cannot save the run: {why}. Save its result() instead, which keeps the signals"
        )
    machine, states = context.machine, context.snapshot()
    record = context.recorder.contents(machine.rows) | ({} if last is None else {"last": last})
    header = {
        "format": FORMAT,
        "settings": asdict(context.settings),
        "blocks": structure.describe(context.schedule),
        "signals": context.recorded,
        "notes": notes,
        "t": machine.now,
        "steps": machine.steps,
        "position": machine.position(),
        "states": {key: array.size for key, array in states.items()},
        "record": {key: array.shape for key, array in record.items()},
    }
    arrays = {"states": np.concatenate([np.zeros(0), *states.values()]), **record}
    members: dict[str, Any] = {HEADER: np.frombuffer(as_json(header).encode(), np.uint8)}
    members |= {key: np.asarray(array, FLOAT) for key, array in arrays.items()}
    with atomic(path) as file:
        np.savez(file, **members)


def read(path: Path, diagram: Diagram) -> tuple[Context, dict[str, Any], Array | None]:
    """The run, its notes and its last row. The diagram gets the changes that the run made."""
    header, states, record = _contents(path)
    try:
        return _resumed(header, states, record, diagram), header["notes"], record.get("last")
    except DiagramError as error:
        raise DiagramError(
            f"cannot go on from {os.fspath(path)} with this diagram: {error}. "
            "Give the diagram that the saved run began with"
        ) from error
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise _damaged(path, error) from None


def _resumed(
    header: dict[str, Any], states: dict[str, Array], record: dict[str, Array], diagram: Diagram
) -> Context:
    changes.repeat(diagram, header["notes"]["changes"])
    settings = Settings(**header["settings"])
    schedule = Context.schedule_of(diagram, settings)
    if header["format"] < FORMAT:  # and it goes on recording what it did, without newer signals
        before = len(header["blocks"])
        structure.upgrade(header["blocks"], states, schedule)
        if len(header["blocks"]) > before:
            settings = replace(settings, record=header["signals"])
    structure.require_same(header["blocks"], schedule)
    context = Context(diagram, settings, arrays=states)
    if why := context.hidden():
        raise DiagramError(why)
    if context.recorded != header["signals"]:
        raise DiagramError(f"it recorded {header['signals']}, and this records {context.recorded}")
    context.recorder.restore(record)
    steps, now = count("steps", header["steps"]), positive_number("t", header["t"], zero=True)
    begin, end, cuts, taken = header["position"] or (0, 0, 0, 0)
    if not (0 <= begin <= end and 0 <= taken <= cuts):
        raise ValueError("its position is out of range")
    context.resume(steps, now, record["times"].size, header["position"])
    return context


def _contents(path: Path) -> tuple[dict[str, Any], dict[str, Array], dict[str, Array]]:
    with open(path, "rb") as file:
        if HEADER.encode() not in file.read(64):
            raise ValueError(
                f"{os.fspath(path)} is not a saved run: give a file from Simulation.save. "
                "Result.load reads a saved result"
            )
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(_member(archive, HEADER, np.dtype(np.uint8), None).tobytes())
                if header["format"] <= FORMAT:
                    return header, *_arrays(archive, header)
        except Exception as error:  # a damaged archive can fail in any way
            raise _damaged(path, error) from None
    raise ValueError(
        f"{os.fspath(path)} has format {header['format']}, and this release reads up to {FORMAT}: "
        "upgrade ppdzd-blocks"
    )


def _arrays(
    archive: zipfile.ZipFile, header: dict[str, Any]
) -> tuple[dict[str, Array], dict[str, Array]]:
    sizes = list(header["states"].values())
    shapes = {"states": [sum(sizes)], **header["record"]}
    if max(map(math.prod, shapes.values())) > 4 * MAX_VALUES:
        raise ValueError("it claims more values than a run can hold")
    arrays = {key: _member(archive, key, FLOAT, tuple(shape)) for key, shape in shapes.items()}
    parts = np.split(arrays.pop("states"), np.cumsum(sizes, dtype=int))
    return dict(zip(header["states"], parts, strict=False)), arrays


def _damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(
        f"{os.fspath(path)} is damaged or cut short ({type(error).__name__}: {error}): "
        "load an earlier save"
    )
