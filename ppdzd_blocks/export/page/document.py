"""Put a page together from its template, its scripts and its data."""

from __future__ import annotations

import html
import json
import os
import re
from importlib import resources
from typing import TYPE_CHECKING, Any

from ppdzd_blocks.compiler.graph import with_ports
from ppdzd_blocks.drawing.lettering import printable
from ppdzd_blocks.drawing.nesting import Names
from ppdzd_blocks.export.page import findings, traces
from ppdzd_blocks.export.page.scenes import Scenes
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.results.selection import end_of
from ppdzd_blocks.support.files import atomic

if TYPE_CHECKING:
    from ppdzd_blocks.model.diagram import Diagram

_SCRIPTS = ("common.js", "rows.js", "plots.js", "diagram.js", "main.js")


def write(
    diagram: Diagram,
    path: str | os.PathLike[str],
    *,
    run: Result | None = None,
    expand: bool | Names = False,
    only: Names | None = None,
) -> None:
    """Write the page. Without a run it has the diagram alone, and needs no plotly."""
    text = document(diagram, run, expand, only)
    with atomic(path) as file:
        file.write(text.encode())


def document(diagram: Diagram, run: Result | None, expand: bool | Names, only: Names | None) -> str:
    if run is not None and not isinstance(run, Result):
        raise TypeError(f"run is {type(run).__name__}: give the result of simulate(diagram, T)")
    plotly = "" if run is None else _plotly()
    graph = with_ports(diagram)
    data = Scenes(graph, run, expand, only).data()
    if run is not None:
        if not any(name in run for name in data["wires"]):
            raise ValueError(
                f"the run has none of this diagram's signals ({run!r}): give a run of this "
                "diagram that records a signal, or leave out run="
            )
        data |= {"run": _facts(run), "mismatch": findings.mismatch(graph, run)}
    parts = {
        "title": html.escape(printable(data["scenes"][0]["title"])),
        "style": _source("page.css"),
        # Only "<" could end the element early, and JSON has another spelling for it.
        "data": json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        "plotly": plotly,
        "script": "\n".join(map(_source, _SCRIPTS)),
    }
    return re.sub(r"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], _source("page.html"))


def _facts(run: Result) -> dict[str, Any]:
    about = f"{end_of(run):g} s in {run.steps:,} steps"
    if not run.metadata.get("complete", True):
        about += ", stopped early"
    shown = traces.first_shown(run)
    verdict = findings.diagnosis(run, shown)
    return {"about": about, "shown": shown, "diagnosis": verdict, **traces.traces(run)}


def _source(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def _plotly() -> str:
    try:
        from plotly.offline import get_plotlyjs
    except ImportError as error:
        raise ImportError(
            f"a page with a run needs plotly, which is missing ({error}): pip install plotly"
        ) from error
    return str(get_plotlyjs())
