"""From a diagram to a picture, a text or a table. No block is ever evaluated.

graph -> outline -> folding -> stacking, sketch -> thinning -> arranging -> painting -> pictures
                       '-> listing           '-> markup
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from ppdzd_blocks.compiler.graph import with_ports
from ppdzd_blocks.drawing import markup, pictures
from ppdzd_blocks.drawing.folding import fold
from ppdzd_blocks.drawing.geometry import Geometry
from ppdzd_blocks.drawing.listing import listing
from ppdzd_blocks.drawing.outline import Names, Outline
from ppdzd_blocks.drawing.sketch import sketch
from ppdzd_blocks.drawing.thinning import thinned
from ppdzd_blocks.support.files import atomic

if TYPE_CHECKING:
    from ppdzd_blocks.model.diagram import Diagram

SUFFIXES = (".svg", ".pdf", ".png", ".dot", ".gv", ".mmd", ".mermaid")
_MOST_PARTS = 3000


def export(
    diagram: Diagram,
    path: str | os.PathLike[str],
    *,
    expand: bool | Names = False,
    only: Names | None = None,
) -> None:
    """Write the diagram in the format that the suffix of `path` names."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(
            f"cannot tell which format to write to {os.fspath(path)!r}: end the name with "
            ".svg, .pdf, .png, .dot (Graphviz), .mmd (Mermaid), .html, .c or .fmu"
        )
    if suffix in (".svg", ".pdf", ".png"):
        drawn = geometry_of(diagram, expand=expand, only=only)
        data = (
            pictures.svg(drawn).encode()
            if suffix == ".svg"
            else pictures.rendered(drawn, suffix[1:])
        )
    else:
        outline = Outline(with_ports(diagram))
        choice = outline.choose(expand, only)
        write = markup.dot if suffix in (".dot", ".gv") else markup.mermaid
        data = write(sketch(fold(outline, choice), every_copy=choice.every_copy)).encode()
    with atomic(path) as file:
        file.write(data)


def svg(diagram: Diagram, *, expand: bool | Names = False, only: Names | None = None) -> str:
    """The diagram as the text of an SVG picture."""
    return pictures.svg(geometry_of(diagram, expand=expand, only=only))


def table(diagram: Diagram, *, expand: bool | Names = False, only: Names | None = None) -> str:
    """The diagram's blocks, wiring and parameters, in evaluation order."""
    outline = Outline(with_ports(diagram))
    return listing(fold(outline, outline.choose(expand, only)))


def geometry_of(
    diagram: Diagram, *, expand: bool | Names = False, only: Names | None = None
) -> Geometry:
    """Where every block, wire and label of the picture lies."""
    from ppdzd_blocks.drawing.arranging.layout import layout

    outline = Outline(with_ports(diagram))
    choice = outline.choose(expand, only)
    drawn = sketch(fold(outline, choice), every_copy=choice.every_copy)
    if len(drawn.parts) > _MOST_PARTS:
        remedy = "leave out expand=True, or " if expand else ""
        raise ValueError(
            f"cannot draw {len(drawn.parts)} blocks in one picture (the limit is {_MOST_PARTS}): "
            f"{remedy}export to .dot or .mmd"
        )
    return layout(drawn if choice.every_copy else thinned(drawn))
