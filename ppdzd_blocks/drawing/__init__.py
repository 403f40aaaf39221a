"""Block diagrams as pictures, as DOT or Mermaid text, and as a table.

    graph -> sketch -> thinning -> placement -> routing -> layout (spacing) -> painting -> pictures
                '-> markup

`Diagram` calls the three functions here. None of them evaluates a block.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from ppdzd_blocks.support.files import atomic

if TYPE_CHECKING:
    from ppdzd_blocks.drawing.geometry import Geometry
    from ppdzd_blocks.model.diagram import Diagram

_SUFFIXES = (".svg", ".pdf", ".png", ".dot", ".gv", ".mmd", ".mermaid")
_MOST_PARTS = 3000


def export(diagram: Diagram, path: str | os.PathLike[str], *, expand: bool = False) -> None:
    """Write the diagram in the format that the suffix of `path` names.

    Agents that are wired alike are drawn once, with their number, and a crowded diagram keeps only
    its main wires. `expand` draws everything.
    """
    from ppdzd_blocks.drawing import markup, pictures
    from ppdzd_blocks.drawing.sketch import sketch

    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise ValueError(
            f"cannot tell which format to write to {os.fspath(path)!r}: end the name with "
            ".svg, .pdf, .png, .dot (Graphviz) or .mmd (Mermaid)"
        )
    if suffix == ".svg":
        data = pictures.svg(geometry_of(diagram, expand=expand)).encode()
    elif suffix in (".pdf", ".png"):
        data = pictures.rendered(geometry_of(diagram, expand=expand), suffix[1:])
    else:
        write = markup.dot if suffix in (".dot", ".gv") else markup.mermaid
        data = write(sketch(diagram.to_networkx(), expand=expand)).encode()
    with atomic(path) as file:
        file.write(data)


def svg(diagram: Diagram) -> str:
    """The diagram as the text of an SVG picture."""
    from ppdzd_blocks.drawing import pictures

    return pictures.svg(geometry_of(diagram))


def table(diagram: Diagram) -> str:
    """The diagram's blocks, wiring and parameters, in evaluation order."""
    from ppdzd_blocks.drawing.listing import listing

    return listing(diagram.to_networkx())


def geometry_of(diagram: Diagram, *, expand: bool = False) -> Geometry:
    """Where every block, wire and label of the picture lies."""
    from ppdzd_blocks.drawing.arranging.layout import layout
    from ppdzd_blocks.drawing.sketch import sketch
    from ppdzd_blocks.drawing.thinning import with_signals_by_name

    drawn = sketch(diagram.to_networkx(), expand=expand)
    if len(drawn.parts) > _MOST_PARTS:
        remedy = "leave out expand=True, or " if expand else ""
        raise ValueError(
            f"cannot draw {len(drawn.parts)} blocks in one picture (the limit is {_MOST_PARTS}): "
            f"{remedy}export to .dot or .mmd"
        )
    return layout(drawn if expand else with_signals_by_name(drawn))
