"""The finished geometry of a drawing, in points, with y downwards."""

from __future__ import annotations

from dataclasses import dataclass, field

from ppdzd_blocks.drawing.lettering import Text
from ppdzd_blocks.drawing.sketch import MARK_SIZE, Group, Net, Part

Point = tuple[float, float]
PAGE = 510.0  # 18 cm: both columns of a journal
SMALLEST_TEXT = 7.0  # what journals ask of lettering in a figure
WIDEST = PAGE * MARK_SIZE / SMALLEST_TEXT  # the widest drawing that may be shrunk to the page


@dataclass(frozen=True)
class Rectangle:
    left: float
    right: float
    top: float
    bottom: float

    @property
    def centre(self) -> Point:
        return (self.left + self.right) / 2, (self.top + self.bottom) / 2


@dataclass(frozen=True)
class Label:
    """Text whose baseline starts at (x, y). `inside` is the index of the block that holds it."""

    text: Text
    x: float
    y: float
    role: str  # face, signal, width, caption, port, sign or title
    inside: int | None = None

    @property
    def box(self) -> Rectangle:
        text = self.text
        return Rectangle(self.x, self.x + text.width, self.y - text.ascent, self.y + text.descent)


@dataclass(frozen=True)
class Body:
    """A part's outline, and the room inside it that is left for its face."""

    part: Part
    box: Rectangle
    face: Rectangle
    facing: int


@dataclass(frozen=True)
class Wire:
    """A net's branches. Each ends at a sink, and all but the first start at a junction."""

    net: Net
    branches: list[list[Point]]
    slash: Point | None = None


@dataclass
class Geometry:
    name: str
    width: float
    height: float
    bodies: list[Body] = field(default_factory=list)
    wires: list[Wire] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)
    frames: list[tuple[Group, Rectangle]] = field(default_factory=list)

    @property
    def fits(self) -> bool:
        return self.width <= WIDEST

    @property
    def scale(self) -> float:
        """The factor by which it is shrunk to the page. One that does not fit keeps its size."""
        return min(1.0, PAGE / self.width) if self.fits else 1.0
