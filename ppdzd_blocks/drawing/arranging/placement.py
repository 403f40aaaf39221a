"""Give every part a cell of a coarse grid and a direction to face.

A layered arrangement is always valid. Small diagrams are then improved by annealing a population
of arrangements at once, on a cheap estimate of what their wires will cost.
"""

from __future__ import annotations

from dataclasses import dataclass

import networkx as nx
import numpy as np

from ppdzd_blocks.drawing.arranging import sizes
from ppdzd_blocks.drawing.arranging.estimate import CROSSING, Estimate, exit_toll
from ppdzd_blocks.drawing.arranging.flow import MOST_READ, Flow, flow
from ppdzd_blocks.drawing.lettering import Text
from ppdzd_blocks.drawing.sketch import Port, Sketch

_FAULT = 35.0, 150.0  # the cost of a broken rule: at first low enough to pass through
# Populations that never mix, so that their results differ. Each fears width more than the last.
_STRETCH = 0.88, 0.88, 0.95, 1.0
_FEAR = 1.2  # by which a drawing that came out too wide is taken to be wider than it seems
_ISLANDS = len(_STRETCH)
_WIRING = 36.0  # points between two columns


@dataclass(frozen=True)
class Cell:
    """Where a part sits. `facing` is 1 if its output is on the right, and -1 if on the left."""

    column: int
    row: int
    facing: int = 1
    rows: int = 1


def arrangements(sketch: Sketch, count: int, lines: int = 1) -> list[tuple[list[Cell], float]]:
    """Up to `count` valid arrangements, each with the part of its cost that is not wires.

    The first ones are the narrow ones. With more `lines` than one, the forward path is broken
    into that many, and width is feared more.
    """
    models = [i for i, part in enumerate(sketch.parts) if part.like is None]
    graph = nx.DiGraph()
    for k, i in enumerate(models):
        part = sketch.parts[i]
        width = max([sizes.body(part.look, {})[0][0], *(line.width + 8 for line in part.notes)])
        graph.add_node(k, pitch=round(width) + _WIRING, feeders={}, exit=exit_toll(part))
        graph.add_node(k, shape=part.look.shape, plant=part.is_plant, hub=part.is_hub)
        graph.add_node(k, names=[part.title], end=True)
        graph.add_node(k, group=part.group, groups=sketch.around(part.group))
    place = {i: k for k, i in enumerate(models)}
    for net in sketch.nets:
        if net.source[0] in place:
            targets = [place[i] for i, _ in net.sinks if i in place and i != net.source[0]]
            source = place[net.source[0]]
            graph.nodes[source]["names"] += [net.label.plain] if net.label else []
            graph.nodes[source]["end"] = False
            for target in targets:
                before = graph.get_edge_data(source, target, {"weight": 0.0})["weight"]
                share = 1.0 if len(targets) == 1 else 0.75
                graph.add_edge(source, target, weight=before + share * (0.6 if before else 1))
            for i, port in net.sinks:
                if graph.has_edge(source, place.get(i)):
                    graph[source][place[i]]["minus"] = _is_negated(sketch, net.source[0], (i, port))
                if i in place and sketch.parts[i].look.shape == "bar":
                    feeders = graph.nodes[place[i]]["feeders"]
                    feeders[sketch.parts[i].inputs.index(port)] = place[net.source[0]]
                if i in place and i != net.source[0] and sketch.parts[i].inputs[:1] == (port,):
                    graph.nodes[place[i]]["main"] = place[net.source[0]]
    reading = flow(graph)
    if lines > 1 and reading.paths:
        pieces = np.array_split(reading.paths[0], min(lines, len(reading.paths[0])))
        reading.paths[:1], reading.above = [piece.tolist() for piece in pieces], []
    states = [(_layered(graph, reading), 0.0)]
    if graph.number_of_edges() and len(graph) <= MOST_READ:
        states = _anneal(graph, reading, states[0][0], count, _FEAR ** (lines - 1))
    return [
        (_with_copies(sketch, {i: Cell(*state[:, k].tolist()) for i, k in place.items()}), taste)
        for state, taste in states
    ]


def _is_negated(sketch: Sketch, source: int, sink: Port) -> bool:
    """Whether a wire enters with a minus sign, or comes from a negative gain."""
    mark, look = sketch.parts[sink[0]].marks.get(sink[1]), sketch.parts[source].look
    negative = look.shape == "gain" and isinstance(look.face, Text) and look.face.plain[:3] == "{-}"
    return negative != (mark is not None and mark.plain == "−")


def _layered(graph: nx.DiGraph, reading: Flow) -> np.ndarray:
    """Columns by longest path once the feedback is cut; each group in rows of its own."""
    cut = reading.onward.copy()
    groups = dict(graph.nodes(data="group"))
    # Many groups in a chain make a column, not a staircase.
    if len(set(groups.values())) > 4 and not reading.paths:
        links = [(u, v) for u, v in cut.edges if groups[u] != groups[v]]
        cut.remove_edges_from([(u, v) for u, v in links if None not in (groups[u], groups[v])])
    order = list(nx.topological_sort(cut))
    state = np.zeros((3, len(graph)), dtype=np.int16)
    column, row, state[2] = state[0], state[1], 1
    before = {v: list(cut.predecessors(v)) for v in order}
    for v in order:
        column[v] = max((column[u] + 1 for u in before[v]), default=0)
    for v in reversed(order):
        after = [column[w] for w in cut.successors(v)]
        if after and not before[v]:
            column[v] = min(after) - 1
    # Rows are filled downwards, breadth first, so that neighbours stay close.
    bands: dict[int | None, dict[int, int | None]] = {None: {}}
    both_ways, seen = graph.to_undirected(), set()
    for root in graph:
        if root not in seen:
            for parent, v in [(None, root), *nx.bfs_edges(both_ways, root)]:
                bands.setdefault(groups[v], {})[v] = parent
                seen.add(v)
    bottom = 0
    for _, band in sorted(bands.items(), key=lambda pair: -1 if pair[0] is None else pair[0]):
        top, free = bottom, dict[int, int]()
        for v, parent in band.items():
            beside = bottom if parent is None else int(row[parent]) if parent in band else top
            row[v] = max(beside, free.get(column[v], top))
            free[column[v]] = int(row[v]) + 1
            bottom = max(bottom, free[column[v]])
    return state


def _along(reading: Flow) -> np.ndarray:
    """A first guess: each forward path in a row, the rest above it, and the feedback below."""
    onward, spots = reading.onward, dict[int, tuple[int, int]]()
    for k, path in enumerate(reading.paths):
        spots |= {v: (column, 3 * k) for column, v in enumerate(path)}
    links = nx.Graph(onward)
    links.add_edges_from((-1, v) for v in spots)
    edges = [edge for edge in nx.bfs_edges(links, -1) if edge[0] != -1] if spots else []
    state = np.ones((3, len(onward)), dtype=np.int16)
    for near, v in [*edges, *((reading.paths[0][0], v) for v in onward)]:
        if v not in spots:
            is_forward, (column, row) = v in reading.forward, spots[near]
            step = -1 if is_forward and len(reading.paths) == 1 else 1
            column += (1 if onward.has_edge(near, v) else -1) * (1 if is_forward else -1)
            row = row or step
            while (column, row) in spots.values():
                row += step
            spots[v], state[2, v] = (column, row), 1 if is_forward else -1
    state[:2] = np.transpose([spots[v] for v in onward])
    return state


def _folded(graph: nx.DiGraph, estimate: Estimate, layered: np.ndarray) -> np.ndarray:
    """The textbook shape as a first guess: the rest of each loop mirrored below the main path."""
    state = layered.copy()
    column, row, facing = state
    back = [v for v in estimate.inner if v not in estimate.forward]
    if back:
        turn = min(column[estimate.forward])
        column[back] = turn + max(column[back]) - column[back] - 1
        facing[back] = -1
    column[estimate.ends] += column[estimate.anchor] + 1 - min(column[estimate.ends], default=0)
    row[:] = np.where(np.isin(graph, estimate.forward + estimate.ends), 0, -1)
    inside = [v for v in back if graph.nodes[v]["group"] is not None]
    top = 1
    for band in (inside, [v for v in back if v not in inside]):
        for v in band:
            row[v] = top + sum(column[u] == column[v] for u in band if u < v)
        top = max(row[band], default=0) + 1
    return state


def _anneal(
    graph: nx.DiGraph, reading: Flow, start: np.ndarray, count: int, fear: float
) -> list[tuple[np.ndarray, float]]:
    estimate, random = Estimate(graph, reading), np.random.RandomState(0)
    size = len(graph)
    chains = 64 if size <= 25 else 32
    steps = min(max(30 * size, size**4 // 25), 2000)  # more find no better than another seed does
    state = np.repeat(start[:, :, None], chains, axis=2)
    stretch = fear * np.resize(_STRETCH, chains)
    best, best_cost = state.copy(), estimate(state, stretch)[0]
    if reading.paths or estimate.inner:  # all islands but the first start from the textbook shape
        guess = _along(reading) if reading.paths else _folded(graph, estimate, start)
        state[:, :, np.arange(chains) % _ISLANDS > 0] = guess[:, :, None]
    cost, _, faults = estimate(state, stretch)
    seen = []
    schedule = zip(np.geomspace(18, 2.5, steps), np.geomspace(*_FAULT, steps), strict=True)
    for step, (temperature, fine) in enumerate(schedule):
        trial = _move(state, estimate, random)
        trial_cost, _, trial_faults = estimate(trial, stretch)
        rise = trial_cost - cost + fine * (trial_faults - faults)
        keep = rise < temperature * random.standard_exponential(chains)
        state[:, :, keep] = trial[:, :, keep]
        cost[keep], faults[keep] = trial_cost[keep], trial_faults[keep]
        record = (trial_faults == 0) & (trial_cost < best_cost)
        best[:, :, record], best_cost[record] = trial[:, :, record], trial_cost[record]
        if step > steps // 2 and step % 8 == 0:
            seen.append(state[:, :, (faults == 0) & (cost < best_cost.min() + 3 * CROSSING)])
        if step % (steps // 24) == 0:  # on each island, the worst quarter restarts from the best
            ranked, quarter = _ranked(cost + fine * faults), chains // _ISLANDS // 4
            good, bad = ranked[:quarter].ravel(), ranked[-quarter:].ravel()
            state[:, :, bad], cost[bad], faults[bad] = state[:, :, good], cost[good], faults[good]
    # It is only an estimate: offer each island's best, then the runners-up seen on the way.
    pool = _packed(np.concatenate([best[:, :, _ranked(best_cost)[0, ::-1]], *seen[::-1]], axis=2))
    flat = np.ascontiguousarray(pool.reshape(3 * size, -1).T)
    first = np.unique(flat.view(f"V{flat[0].nbytes}"), return_index=True)[1]
    first = np.sort(first)[: 40 * count]
    cost, taste, _ = estimate(pool[:, :, first], fear * _STRETCH[0])
    chosen = np.lexsort((cost, np.minimum(first, _ISLANDS)))[:count]
    return [(pool[:, :, first[k]], round(float(taste[k]), 2)) for k in chosen]


def _packed(state: np.ndarray) -> np.ndarray:
    """The same arrangements, from column and row 0 and with none left empty."""
    packed = state.copy()
    for axis in (0, 1):
        order = np.argsort(state[axis], axis=0, kind="stable")
        values = np.take_along_axis(state[axis], order, 0)
        ranks = np.cumsum(np.diff(values, axis=0, prepend=values[:1]) > 0, axis=0)
        np.put_along_axis(packed[axis], order, ranks, 0)
    return packed


def _ranked(cost: np.ndarray) -> np.ndarray:
    """The chains' numbers, cheapest first, with a column for each island."""
    return np.argsort(cost.reshape(-1, _ISLANDS), 0, kind="stable") * _ISLANDS + np.arange(_ISLANDS)


def _move(state: np.ndarray, estimate: Estimate, random: np.random.RandomState) -> np.ndarray:
    """One random change to each arrangement."""
    trial = state.copy()
    column, row, facing = trial
    _, size, chains = state.shape
    each = np.arange(chains)
    edge, end = random.randint(len(estimate.a), size=chains), random.rand(chains) < 0.5
    part = np.where(end, estimate.a[edge], estimate.b[edge])
    other = np.where(end, estimate.b[edge], estimate.a[edge])
    x, y = column[part, each], row[part, each]
    dx, dy = random.randint(-1, 2, size=(2, chains)).astype(np.int16)
    kind = random.rand()
    if kind < 0.55:  # move beside a neighbour, or by one cell
        near = np.where(random.rand(chains) < 0.7, other, part)
        way = facing[near, each] * np.where(random.rand(chains) < 0.25, -1, 1)
        in_line = (random.rand(chains) < 0.3) & (near != part)
        to_x = column[near, each] + np.where(in_line, np.where(end, -way, way), dx)
        to_y = row[near, each] + np.where(in_line, 0, dy)
        if kind < 0.35:  # swap with whatever is there
            there = (column == to_x) & (row == to_y)
            column[:], row[:] = np.where(there, x, column), np.where(there, y, row)
        else:  # or push it along its row
            push = np.where(to_x >= column[near, each], 1, -1).astype(np.int16)
            column += push * ((row == to_y) & ((column - to_x) * push >= 0))
        column[part, each], row[part, each], facing[part, each] = to_x, to_y, way
        return trial
    if kind < 0.59:  # turn round on the spot
        facing[part, each] *= -1
        return trial
    if kind < 0.7:  # two neighbours
        chosen = np.zeros((size, chains), dtype=bool)
        chosen[part, each] = chosen[other, each] = True
    elif kind < 0.82:  # the rest of a row
        chosen = (row == y) & ((column - x) * np.where(end, 1, -1) >= 0)
    elif kind < 0.87:  # the rest of a row, turned round
        chosen = (row == y) & ((column - x) * np.where(end, 1, -1) >= 0)
        column[:] = np.where(chosen, 2 * x - column, column)
        facing[chosen] *= -1
    elif kind < 0.92 and estimate.groups:
        chosen = np.array(estimate.groups)[edge % len(estimate.groups)].T
    else:  # everything beyond a column or a row
        chosen = np.where(end, column >= x, row >= y)
    column += dx * chosen
    row += dy * chosen
    return trial


def _with_copies(sketch: Sketch, cells: dict[int, Cell]) -> list[Cell]:
    """Repeat each group's arrangement below it for the groups like it, and stretch the bars."""
    for model in range(len(sketch.groups)):
        copies = [g for g, group in enumerate(sketch.groups) if group.like == model]
        if not copies:
            continue
        rows = [cells[i].row for i, part in enumerate(sketch.parts) if part.group == model]
        bottom, height = max(rows), max(rows) - min(rows) + 1
        # A group that straddles the new rows stretches over them: it lies in other columns.
        # What lies beyond all groups moves down too, so that its feedback returns underneath.
        last = max(c.column for i, c in cells.items() if sketch.parts[i].group is not None)
        for i, cell in cells.items():
            if cell.row > bottom or (cell.column > last and cell.row >= min(rows)):
                cells[i] = Cell(cell.column, cell.row + height * len(copies), cell.facing)
        shift = {g: height * (k + 1) for k, g in enumerate(copies)}
        for i, part in enumerate(sketch.parts):
            if part.group in shift and part.like is not None:
                cell = cells[part.like]
                cells[i] = Cell(cell.column, cell.row + shift[part.group], cell.facing)
    result = [cells[i] for i in range(len(sketch.parts))]
    _stretch_bars(sketch, result)
    return result


def _stretch_bars(sketch: Sketch, cells: list[Cell]) -> None:
    """Let a bar reach over the rows that its many wires come from or go to."""
    wanted: dict[int, list[int]] = {}
    for net in sketch.nets:
        for sink, _ in net.sinks:
            for bar, far, ports in (
                (sink, net.source[0], sketch.parts[sink].inputs),
                (net.source[0], sink, sketch.parts[net.source[0]].outputs),
            ):
                if sketch.parts[bar].look.shape == "bar" and len(ports) > 1:
                    wanted.setdefault(bar, []).append(cells[far].row)
    owners = {(cell.column, cell.row): sketch.parts[i].group for i, cell in enumerate(cells)}
    boxes = group_boxes(sketch, cells)
    for bar, rows in wanted.items():
        cell, own = cells[bar], sketch.parts[bar].group
        closed = {r for c, r in owners if c == cell.column}
        for g, (left, right, top, bottom) in enumerate(boxes):
            if g in sketch.around(own):
                closed |= {top - 1, bottom + 1}
            elif left <= cell.column <= right:
                closed |= {top, bottom}
        first = last = cell.row
        while first > min(rows) and first - 1 not in closed:
            first -= 1
        while last < max(rows) and last + 1 not in closed:
            last += 1
        cells[bar] = Cell(cell.column, first, cell.facing, last - first + 1)
        owners.update({(cell.column, r): own for r in range(first, last + 1)})


def group_boxes(sketch: Sketch, cells: list[Cell]) -> list[tuple[int, int, int, int]]:
    """The first and last column and the first and last row of every group."""
    inside: list[list[Cell]] = [[] for _ in sketch.groups]
    for part, cell in zip(sketch.parts, cells, strict=True):
        for group in sketch.around(part.group):
            inside[group].append(cell)
    return [
        (
            min(cell.column for cell in group),
            max(cell.column for cell in group),
            min(cell.row for cell in group),
            max(cell.row + cell.rows - 1 for cell in group),
        )
        for group in inside
    ]
