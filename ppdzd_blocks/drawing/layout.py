"""From a sketch to its geometry: place, route, then make room for every block, wire and label."""

from __future__ import annotations

import itertools
from collections import defaultdict
from dataclasses import dataclass

from ppdzd_blocks.drawing import sizes
from ppdzd_blocks.drawing.geometry import Body, Geometry, Label, Rectangle, Wire
from ppdzd_blocks.drawing.lettering import Text
from ppdzd_blocks.drawing.placement import Cell, arrangements
from ppdzd_blocks.drawing.routing import Pin, Plan, Route, route
from ppdzd_blocks.drawing.sketch import Net, Sketch
from ppdzd_blocks.drawing.spacing import Axis, Extent, Position, mean

_WIRE = 5.0  # clear space on each side of a wire
_BLOCK = 6.0, 9.0  # and beside and above a block
_ARROW = 12.0  # the shortest run into a block
_PITCH = 13.0  # between the ports on one side
_MARGIN = 2.0
_PAGE = 510.0  # 18 cm
Spot = tuple[Position, Position]


def layout(sketch: Sketch) -> Geometry:
    """The best of several arrangements, judged by their real wires and size."""
    if not sketch.parts:
        return Geometry(sketch.name, 40, 20)
    size = len(sketch.parts)
    tried = arrangements(sketch, max(1, min(12, 240 // size)))
    if size > 80:
        return _Layout(sketch, tried[0], route(sketch, tried[0], int(size <= 200))).geometry()
    # The estimate's order holds taste that the wires' cost lacks, so it counts a little too.
    ranked = sorted((route(sketch, cells, 0).cost + k, k) for k, cells in enumerate(tried))
    finalists = []
    for _, k in ranked[: 3 if size <= 30 else 1]:
        plan = route(sketch, tried[k], 2)
        drawn = _Layout(sketch, tried[k], plan).geometry()
        bulk = 0.2 * max(drawn.width - _PAGE, 0) + 2e-4 * drawn.width * drawn.height
        finalists.append((round(plan.cost + k + bulk, 3), k, drawn))
    return min(finalists)[2]


@dataclass
class _Run:
    """A straight stretch of a net along `axis`, from `first` to `last` on grid line `line`."""

    axis: int
    line: int
    first: int
    last: int
    at: Position


class _Layout:
    def __init__(self, sketch: Sketch, cells: list[Cell], plan: Plan) -> None:
        self.sketch, self.cells, self.plan = sketch, cells, plan
        self.axes = Axis(), Axis()
        self.claims: list[tuple[Extent, Extent, tuple[int, ...]]] = []
        self.labels: list[tuple[Text, Spot, str, int | None]] = []
        self.edges = [[(axis.new(), axis.new()) for axis in self.axes] for _ in sketch.parts]
        # By part and side (axis, sign): its pins, each with its position along that side.
        self.pins: list[dict[tuple[int, int], list[tuple[Pin, Position]]]] = [
            defaultdict(list) for _ in sketch.parts
        ]
        self.runs: list[_Run] = []
        self.paths = [self._net(n, r) for n, r in zip(sketch.nets, plan.routes, strict=True)]
        self.sinks = {pin for tree in plan.routes for pin in tree.sinks}
        self.shuffled = {i for i in range(len(sketch.parts)) if self._is_shuffled(i)}
        self.pads = [self._pads(i) for i in range(len(sketch.parts))]
        self.slashes = [self._ends(n, r) for n, r in zip(sketch.nets, plan.routes, strict=True)]
        self.faces = [self._part(i) for i in range(len(sketch.parts))]
        self.frames = [self._frame(g) for g in range(len(sketch.groups))]
        self._line_up()

    def _claim(
        self, axis: int, along: Extent, across: Extent, passes: tuple[int, ...] = (0, 1)
    ) -> None:
        self.claims.append((along, across, passes) if axis == 0 else (across, along, passes))

    def _write(
        self, text: Text, x: Position, y: Position, role: str, inside: int | None = None
    ) -> None:
        """Put the top left corner of a text at (x, y)."""
        self.labels.append((text, (x, y + text.ascent), role, inside))

    def _edge(self, pin: Pin) -> Position:
        return self.edges[pin.port[0]][pin.axis][pin.sign > 0]

    def _net(self, net: Net, tree: Route) -> list[list[Spot]]:
        """Give each straight run one unknown, and claim a strip around it."""
        pieces = set()
        for branch in tree.branches:
            for p, q in itertools.pairwise(branch):
                axis = int(p[0] == q[0])
                pieces.add((axis, p[1 - axis], min(p[axis], q[axis]), max(p[axis], q[axis])))
        runs: list[_Run] = []
        lines: dict[tuple[int, int], list[_Run]] = defaultdict(list)
        for axis, line, first, last in sorted(pieces):
            if lines[axis, line] and runs[-1].last >= first:
                runs[-1].last = max(runs[-1].last, last)
            else:
                runs.append(_Run(axis, line, first, last, self.axes[1 - axis].new()))
                lines[axis, line].append(runs[-1])
        self.runs += runs
        pins = {pin.point: pin for pin in (tree.source, *tree.sinks)}
        reach = dict.fromkeys(pins, _ARROW)
        reach[tree.source.point] = (
            _BLOCK[tree.source.axis] + sizes.tag(net, tree.source.axis).length + 3
        )

        def coordinate(point: tuple[int, int], axis: int) -> Position:
            for run in lines[1 - axis, point[axis]]:
                if run.first <= point[1 - axis] <= run.last:
                    return run.at
            return self._edge(pins[point])

        for pin in (tree.source, *tree.sinks):
            at = coordinate(pin.point, 1 - pin.axis)
            self.pins[pin.port[0]][pin.axis, pin.sign].append((pin, at))
        for run in runs:
            ends = [
                (k, run.line) if run.axis == 0 else (run.line, k) for k in (run.first, run.last)
            ]
            low, high = (coordinate(end, run.axis) for end in ends)
            along = self.axes[run.axis]
            along.shorten(low, high, 1.0)
            if all(end in pins for end in ends):  # share slack evenly along a chain of blocks
                along.prefer(low + (30 if run.axis == 0 else 24), high, 12.0)
                for enough in (36, 48, 70):
                    along.prefer(high, low + enough, 0.1)
            else:
                along.prefer(low + _PITCH, high, 1.2)
            # Next to a block, the claim of the arrowhead or the label takes over.
            trims = [(0.5, reach[end]) if end in pins else (-0.01, -_WIRE) for end in ends]
            (a, after_low), (b, before_high) = trims
            length = Extent(run.first + a, run.last - b, low + after_low, high - before_high)
            strip = Extent(run.line, run.line, run.at - _WIRE, run.at + _WIRE)
            self._claim(run.axis, length, strip, (1 - run.axis,))
        return [[(coordinate(p, 0), coordinate(p, 1)) for p in branch] for branch in tree.branches]

    def _caption_side(self, i: int) -> int:
        """1 for below or -1 for above, whichever has no wire; else 0 for inside a box."""
        free = [side for side in (1, -1) if not self.pins[i].get((1, side))]
        return free[0] if free else int(self.sketch.parts[i].look.shape != "box")

    def _pads(self, i: int) -> dict[tuple[int, int], float]:
        pads = {(axis, sign): _BLOCK[axis] for axis in (0, 1) for sign in (-1, 1)}
        if self.sketch.parts[i].caption:
            pads[1, self._caption_side(i)] = 2.0
        return pads

    def _beside(self, pin: Pin, reach: float, before: float, after: float) -> Spot:
        """Claim the start of a pin's wire, out to `reach`. Returns its start and its line."""
        i, edge, grid = pin.port[0], self._edge(pin), pin.point[pin.axis]
        at = next(at for other, at in self.pins[i][pin.axis, pin.sign] if other == pin)
        pad = self.pads[i][pin.axis, pin.sign]
        if pin.axis == 0:  # a caption wider than its block may push the claim outwards
            start = self.axes[0].new()
            low, high = (edge, start)[:: pin.sign]
            self.axes[0].order(low, high)
            self.axes[0].shorten(low, high, 0.5)
            edge = start
        if pin.sign > 0:
            along = Extent(grid + 0.2, grid + 0.4, edge + pad, edge + reach)
        else:
            along = Extent(grid - 0.4, grid - 0.2, edge - reach, edge - pad)
        line = pin.point[1 - pin.axis]
        across = Extent(line - 0.1, line + 0.1, at - max(before, _WIRE), at + max(after, _WIRE))
        self._claim(pin.axis, along, across)
        return edge, at

    def _ends(self, net: Net, tree: Route) -> Spot | None:
        """The label and width where a net starts, and the arrowheads and signs where it ends."""
        for pin in tree.sinks:
            part = self.sketch.parts[pin.port[0]]
            mark = part.marks.get(pin.port[1])
            if pin.port[0] in self.shuffled:
                mark = Text(str(part.inputs.index(pin.port[1])), 7.5)
            if mark is None or part.look.shape == "box":
                self._beside(pin, _ARROW, 0, 0)
            elif pin.axis == 0:
                edge, at = self._beside(pin, _ARROW, mark.height + 4, 0)
                x = edge + pin.sign * 6.0 - mark.width / 2
                self._write(mark, x, at - 2.5 - mark.height, "sign")
            else:
                edge, at = self._beside(pin, _ARROW, mark.width + 5, 0)
                y = edge + pin.sign * 6.0 - mark.height / 2
                self._write(mark, at - 4.0 - mark.width, y, "sign")

        pin, tag = tree.source, sizes.tag(net, tree.source.axis)
        edge, at = self._beside(pin, _BLOCK[pin.axis] + tag.length + 3, tag.before, tag.after)
        middle = edge + pin.sign * (_BLOCK[pin.axis] + 1 + tag.length / 2)
        for text, role in ((net.label, "signal"), (net.width, "width")):
            if text is None:
                continue
            if pin.axis == 0:
                y = at - tag.before + 2 if role == "signal" else at + tag.after - text.height - 1
                self._write(text, middle - text.width / 2, y, role)
            else:
                x = at + tag.after - text.width - 1 if role == "signal" else at - tag.before + 1
                self._write(text, x, middle - text.height / 2, role)
        if net.width is None:
            return None
        return (middle, at) if pin.axis == 0 else (at, middle)

    def _is_shuffled(self, i: int) -> bool:
        """Whether a bar's wires arrive out of the order of its ports, and so need numbers."""
        part = self.sketch.parts[i]
        if part.look.shape != "bar":
            return False
        pins = [pin for side in self.pins[i].values() for pin, _ in side if pin in self.sinks]
        drawn = tuple(pin.port[1] for pin in sorted(pins, key=lambda pin: pin.point))
        return len(drawn) == len(part.inputs) and drawn != part.inputs

    def _part(self, i: int) -> list[tuple[Position, Position]]:
        """Size a part, spread its pins and caption it. Returns the room for its face."""
        part, grid, edges, pins = (
            self.sketch.parts[i],
            self.plan.parts[i],
            self.edges[i],
            self.pins[i],
        )
        stretches = part.look.shape in ("box", "bar")
        marks = {
            side: [
                (part.marks[p.port[1]], at)
                for p, at in found
                if p in self.sinks and p.port[1] in part.marks
            ]
            for side, found in pins.items()
            if part.look.shape == "box"
        }
        size, inset = sizes.body(
            part.look, {side: [m for m, _ in ms] for side, ms in marks.items()}
        )
        if part.caption and not self._caption_side(i):
            (width, height), centre = sizes.lines(part.caption), mean(*edges[0])
            size = max(size[0], width + 8 + 2 * max(inset[0, -1], inset[0, 1])), size[1] + height
            inset[1, 1] += height
            self._write_lines(part.caption, centre, edges[1][1] - inset[1, 1] - 2.5, i)
        extents, face = [], []
        for k, axis in enumerate(self.axes):
            low, high = edges[k]
            axis.order(low + size[k], high)
            if stretches and (k == 1 or part.look.shape == "box"):
                axis.shorten(low, high, 2.6 if part.look.shape == "box" else 0.3)
            else:
                axis.order(high, low + size[k])
            for sign in (-1, 1):
                found = sorted(pins.get((1 - k, sign), ()), key=lambda pair: pair[0].point)
                spots = [at for _, at in found]
                if not spots:
                    continue
                if not stretches:
                    axis.equal(spots[0], mean(low, high))
                    continue
                widest = max((m.width for m, _ in marks.get((1, sign), ()) if k == 0), default=0)
                corner = max(7.0, widest / 2 + 3)
                # Names along the sides keep clear of those along the top and bottom.
                clear = k == 1 and bool(marks.get((0, sign)))
                axis.order(low + corner + clear * inset[1, -1], spots[0])
                axis.order(spots[-1] + corner + clear * inset[1, 1], high)
                for a, b in itertools.pairwise(spots):
                    axis.order(a + max(_PITCH, widest + 3), b)
                weight = 0.2 if part.look.shape == "bar" else 8.0 if len(spots) == 1 else 3.0
                axis.align(mean(spots[0], spots[-1]), mean(low, high), weight)
            pads = self.pads[i]
            extents.append(
                Extent(grid[2 * k], grid[2 * k + 1], low - pads[k, -1], high + pads[k, 1])
            )
            face.append((low + inset[k, -1], high - inset[k, 1]))
        self._claim(0, extents[0], extents[1])

        for (k, sign), found_marks in marks.items():
            edge = edges[k][sign > 0]
            for mark, at in found_marks:
                if k == 0:
                    x = edge + 2.5 if sign < 0 else edge - 2.5 - mark.width
                    self._write(mark, x, at - mark.height / 2, "port", i)
                else:
                    y = edge + 2.0 if sign < 0 else edge - 2.0 - mark.height
                    self._write(mark, at - mark.width / 2, y, "port", i)
        if part.caption and self._caption_side(i):
            self._caption(i, part.caption, size[0])
        return face

    def _write_lines(
        self, lines: tuple[Text, ...], centre: Position, top: Position, inside: int | None = None
    ) -> None:
        for k, line in enumerate(lines):
            self._write(line, centre - line.width / 2, top + k * sizes.LEADING, "caption", inside)

    def _caption(self, i: int, lines: tuple[Text, ...], least_width: float) -> None:
        left, right, top, bottom = self.plan.parts[i]
        side, centre = self._caption_side(i), mean(*self.edges[i][0])
        edge, (width, height) = self.edges[i][1][side > 0], sizes.lines(lines)
        if side > 0:
            down = Extent(bottom + 0.2, bottom + 0.4, edge + 2, edge + height + 9)
            y = edge + 3.0
        else:
            down = Extent(top - 0.4, top - 0.2, edge - height - 9, edge - 2)
            y = edge - 2.5 - height
        if wires := self.pins[i].get((1, side)):  # wires above and below: stand beside them
            pin, at = wires[0]
            centre = self.axes[0].new()
            self.axes[0].shorten(at, centre, 0.5)
            half = width / 2 + 1
            across = Extent(pin.point[0] + 0.2, right, centre - half, centre + half)
        else:
            half = max(width / 2 + 4, least_width / 2 + _BLOCK[0])
            across = Extent(left, right, centre - half, centre + half)
        self._claim(0, across, down)
        self._write_lines(lines, centre, y)

    def _frame(self, g: int) -> list[tuple[Position, Position]]:
        group, (left, right, top, bottom) = self.sketch.groups[g], self.plan.groups[g]
        (x0, x1), (y0, y1) = edges = [(axis.new(), axis.new()) for axis in self.axes]
        for axis, (low, high) in zip(self.axes, edges, strict=True):
            axis.shorten(low, high, 0.5)
        title, pile = group.title, sizes.PILE * (group.count > 1)
        heading = y0 + title.height + 5
        wide = Extent(left, right, x0, x1)
        tall = Extent(top, bottom, y0 - 3 - pile, y1 + 3)
        self._claim(0, wide, Extent(top, top, tall.low, heading), (1,))
        self._claim(0, wide, Extent(bottom, bottom, y1 - 3, y1 + 3), (1,))
        self._claim(0, Extent(left, left, x0 - 3, x0 + 3), tall, (0,))
        self._claim(0, Extent(right, right, x1 - 3, x1 + 3 + pile), tall, (0,))
        # The title takes the first wide gap between the wires that come in from above.
        posts = [r.line for r in self.runs if r.axis == 1 and r.first < top < r.last]
        cuts = [left, *sorted(x for x in posts if left < x < right), right]
        gaps = list(itertools.pairwise(cuts))
        enough = min(max(b - a for a, b in gaps), title.width / 8)
        start = next(a for a, b in gaps if b - a >= enough) + 0.1
        x = self.axes[0].new()
        self.axes[0].shorten(x0, x, 0.1)
        self._claim(
            0, Extent(start, start, x - 3, x + title.width + 3), Extent(top, top, y0, heading), (0,)
        )
        self._write(title, x, y0 + 4.0, "title")
        return edges

    def _line_up(self) -> None:
        """Blocks of one row, or one column, like to share a centre line."""
        for k, weight in ((0, 0.7), (1, 1.5)):
            lines = defaultdict(list)
            for i, cell in enumerate(self.cells):
                if self.sketch.parts[i].look.shape not in ("bar", "end", "open"):
                    lines[(cell.column, cell.row)[k]].append(((cell.row, cell.column)[k], i))
            for line in lines.values():
                for (_, i), (_, j) in itertools.pairwise(sorted(line)):
                    self.axes[k].align(mean(*self.edges[i][k]), mean(*self.edges[j][k]), weight)

    def geometry(self) -> Geometry:
        xs, ys = self.axes
        ys.separate((y, x.first, x.last) for x, y, passes in self.claims if 1 in passes)
        ys.solve()
        xs.separate((x, ys[y.low], ys[y.high]) for x, y, passes in self.claims if 0 in passes)
        xs.solve()

        def point(spot: Spot) -> tuple[float, float]:
            return round(xs[spot[0]] + _MARGIN, 3), round(ys[spot[1]] + _MARGIN, 3)

        def rectangle(edges: list[tuple[Position, Position]]) -> Rectangle:
            (left, top), (right, bottom) = (point((edges[0][k], edges[1][k])) for k in (0, 1))
            return Rectangle(left, right, top, bottom)

        result = Geometry(self.sketch.name, *point((xs.end + _MARGIN, ys.end + _MARGIN)))
        for i, part in enumerate(self.sketch.parts):
            body = Body(
                part, rectangle(self.edges[i]), rectangle(self.faces[i]), self.cells[i].facing
            )
            result.bodies.append(body)
            if isinstance(face := part.look.face, Text) and part.look.shape != "bar":
                x, y = body.face.centre
                if part.look.shape == "gain":
                    x -= body.facing * ((body.box.right - body.box.left - face.width) / 2 - 2.5)
                baseline = y + (face.ascent - face.descent) / 2
                result.labels.append(Label(face, x - face.width / 2, baseline, "face", i))
        for net, paths, slash in zip(self.sketch.nets, self.paths, self.slashes, strict=True):
            branches = [[point(spot) for spot in path] for path in paths]
            result.wires.append(Wire(net, branches, slash and point(slash)))
        result.labels += [Label(t, *point(at), role, i) for t, at, role, i in self.labels]
        result.frames = [
            (g, rectangle(f)) for g, f in zip(self.sketch.groups, self.frames, strict=True)
        ]
        return result
