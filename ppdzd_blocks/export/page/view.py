"""What `Diagram.view` returns."""

from __future__ import annotations

import html
from typing import TYPE_CHECKING

from ppdzd_blocks.drawing import output
from ppdzd_blocks.drawing.nesting import Names

if TYPE_CHECKING:
    from ppdzd_blocks.model.diagram import Diagram
    from ppdzd_blocks.results.result import Result

_FRAME_HEIGHT = 760  # pixels: a diagram and two plots


class View:
    """It prints as a table. A notebook shows it as a picture, or with a run as a page."""

    def __init__(
        self, diagram: Diagram, expand: bool | Names, only: Names | None, run: Result | None
    ) -> None:
        self._diagram, self._expand, self._only, self._run = diagram, expand, only, run
        self._table = output.table(diagram, expand=expand, only=only)

    def __repr__(self) -> str:
        return self._table

    def _repr_svg_(self) -> str | None:
        if self._run is not None:
            return None
        return output.svg(self._diagram, expand=self._expand, only=self._only)

    def _repr_html_(self) -> str | None:
        from ppdzd_blocks.export.page.document import document

        if self._run is None:
            return None
        page = document(self._diagram, self._run, self._expand, self._only)
        return (
            f'<iframe title="Diagram and run" sandbox="allow-scripts" height="{_FRAME_HEIGHT}" '
            f'style="width: 100%; border: 0" srcdoc="{html.escape(page)}"></iframe>'
        )
