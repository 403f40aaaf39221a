"""Give every part a cell of a coarse grid and a direction to face.

A layered arrangement is always valid. Small diagrams are then improved by annealing a population
of arrangements at once, on a cheap estimate of what their wires will cost.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import networkx as nx
import numpy as np

from ppdzd_blocks.drawing import sizes
from ppdzd_blocks.drawing.sketch import Sketch

BEND, CROSSING, SIDE_ENTRY = 7.0, 16.0, 3.0
_FAULT = 35.0, 150.0  # the cost of a broken rule: at first low enough to pass through
_MOST_ANNEALED = 60  # parts; the estimate's cost grows with the square of this
PAGE = 510.0  # points: 18 cm, two columns of a journal
_ISLANDS = 4  # populations that never mix, so that their results differ
_WIRING = 36.0  # points between two columns


@dataclass(frozen=True)
class Cell:
    """Where a part sits. `facing` is 1 if its output is on the right, and -1 if on the left."""

    column: int
    row: int
    facing: int = 1
    rows: int = 1


def arrangements(sketch: Sketch, count: int) -> list[tuple[list[Cell], float]]:
    """Up to `count` valid arrangements, each with the part of its cost that is not wires."""
    models = [i for i, part in enumerate(sketch.parts) if part.like is None]
    graph = nx.DiGraph()
    for k, i in enumerate(models):
        part = sketch.parts[i]
        graph.add_node(k, pitch=round(sizes.body(part.look, {})[0][0]) + _WIRING)
        graph.add_node(
            k, shape=part.look.shape, group=part.group, plant=part.is_plant, hub=part.is_hub
        )
    place = {i: k for k, i in enumerate(models)}
    for net in sketch.nets:
        if net.source[0] in place:
            targets = [place[i] for i, _ in net.sinks if i in place and i != net.source[0]]
            for target in targets:
                source = place[net.source[0]]
                before = graph.get_edge_data(source, target, {"weight": 0.0})["weight"]
                share = 1.0 if len(targets) == 1 else 0.75
                graph.add_edge(source, target, weight=before + share * (0.6 if before else 1))
            for i, port in net.sinks:
                if i in place and i != net.source[0] and sketch.parts[i].inputs[:1] == (port,):
                    graph.nodes[place[i]]["main"] = place[net.source[0]]
    forward = _forward_path(graph)
    states = [(_layered(graph), 0.0)]
    if graph.number_of_edges() and len(graph) <= _MOST_ANNEALED:
        states = _anneal(graph, forward, states[0][0], count)
    return [
        (_with_copies(sketch, {i: Cell(*state[:, k].tolist()) for i, k in place.items()}), taste)
        for state, taste in states
    ]


def _forward_path(graph: nx.DiGraph) -> list[int]:
    """The parts that must face right: each plant and what drives it, else sources to sinks."""
    if nx.is_directed_acyclic_graph(graph):
        return list(graph)
    path = []
    for plant in [v for v, plant in graph.nodes(data="plant") if plant]:
        chain = [plant]  # back along the main inputs, for two blocks
        while sum(graph.nodes[v]["shape"] != "bar" for v in chain) < 3:
            driver = graph.nodes[chain[-1]].get("main")
            if driver is None or driver in chain:
                break
            chain.append(driver)
        path += chain
        for bar in [v for v in chain if graph.nodes[v]["shape"] == "bar"]:
            path += graph.predecessors(bar)
    if not path:
        onward = _without_feedback(graph)
        ends = [v for v in graph if graph.in_degree(v) and not graph.out_degree(v)]
        reaching = set(ends).union(*(nx.ancestors(onward, end) for end in ends))
        longest = nx.dag_longest_path(onward.subgraph(reaching) if ends else onward, weight=None)
        path = [*longest[::-1], *sorted(reaching)] if ends else longest[: len(longest) // 2 + 1]
    return list(dict.fromkeys(path))


def _without_feedback(graph: nx.DiGraph) -> nx.DiGraph:
    """Cut the loops: after each plant, else where a search from the sources comes full circle."""
    cut = graph.copy()
    for plant in [v for v, plant in graph.nodes(data="plant") if plant]:
        upstream = nx.ancestors(cut, plant)
        cut.remove_edges_from([(plant, v) for v in graph.successors(plant) if v in upstream])
    cut.add_edges_from([(-1, v) for v in sorted(cut, key=lambda v: cut.in_degree(v) > 0)])
    finished = {v: k for k, v in enumerate(nx.dfs_postorder_nodes(cut, -1))}
    cut.remove_node(-1)
    cut.remove_edges_from([(u, v) for u, v in cut.edges if finished[u] < finished[v]])
    return cut


def _layered(graph: nx.DiGraph) -> np.ndarray:
    """Columns by longest path once the feedback is cut; each group in rows of its own."""
    cut = _without_feedback(graph)
    groups = dict(graph.nodes(data="group"))
    if len(set(groups.values())) > 4:  # many groups in a chain make a column, not a staircase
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
    for band in bands.values():
        top, free = bottom, dict[int, int]()
        for v, parent in band.items():
            beside = bottom if parent is None else int(row[parent]) if parent in band else top
            row[v] = max(beside, free.get(column[v], top))
            free[column[v]] = int(row[v]) + 1
            bottom = max(bottom, free[column[v]])
    return state


class _Estimate:
    """The likely cost of many arrangements at once. A state is (column, row, facing) by part."""

    def __init__(self, graph: nx.DiGraph, forward: list[int]) -> None:
        self.a, self.b = np.array(graph.edges).T
        shapes = [shape for _, shape in graph.nodes(data="shape")]
        main = [u in forward and v in forward for u, v in graph.edges]
        self.weight = np.array([w for _, _, w in graph.edges(data="weight")], dtype=np.float32)
        self.free = np.array([graph.nodes[u]["hub"] for u in self.a])[:, None]
        cut = _without_feedback(graph)
        onward = [cut.has_edge(u, v) for u, v in graph.edges]
        self.onward = (np.array(main) & onward)[:, None]
        self.weight *= np.where(self.onward[:, 0], 1.6, 1)
        aside = [not graph.out_degree(v) and v not in forward for v in self.b]  # such as a scope
        self.weight *= np.where(aside, 0.6, 1)
        entry = {"circle": 0.0, "box": SIDE_ENTRY}
        side = [entry.get(shapes[v], 99.0) for v in self.b]
        for k, (u, v) in enumerate(graph.edges):  # a box takes its main input at the back
            if shapes[v] == "box":
                side[k] += 9 if graph.in_degree(v) == 1 else 3 * (graph.nodes[v].get("main") == u)
        self.side = np.array(side, dtype=np.float32)[:, None]
        self.pitch = np.array([w for _, w in graph.nodes(data="pitch")], dtype=np.float32)[:, None]
        self.forward, self.anchor = forward, forward[0]
        groups = [group for _, group in graph.nodes(data="group")]
        self.groups = [
            np.array([group == g for group in groups]) for g in sorted(set(groups) - {None})
        ]
        self.ends = [v for v in graph if not graph.out_degree(v)]
        self.inner = [v for v in graph if graph.out_degree(v)]
        self.bars = np.array([s == "bar" for s in shapes])[:, None]
        self.earlier = np.tri(len(graph), k=-1, dtype=bool)[:, :, None]

    def __call__(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Costs, the share of them that is convention, and the numbers of broken rules."""
        column, row, facing = state
        a, b = self.a, self.b
        dx, dy = column[b] - column[a], row[b] - row[a]
        # Every part, seen from both ends of every edge.
        xa, ya = column[None] - column[a][:, None], row[None] - row[a][:, None]
        xb, yb = xa - dx[:, None], ya - dy[:, None]
        between_x, between_y = xa * xb < 0, ya * yb < 0
        row_a, row_b = ((between_x & (y == 0)).any(1) for y in (ya, yb))
        column_a, column_b = ((between_y & (x == 0)).any(1) for x in (xa, xb))
        corner_a, corner_b = ((xa == 0) & (yb == 0)).any(1), ((xb == 0) & (ya == 0)).any(1)

        into = facing[b]
        out = np.where(self.free, np.where(dx == 0, -into, np.sign(dx)), facing[a])
        ahead, level, turn = dx * out > 0, dy == 0, out != into
        onward = np.where(row_a & row_b, np.int8(4), np.int8(2) * ~level)
        around = np.where(level | np.where(ahead, row_a, row_b), np.int8(4), np.int8(2))
        bends = np.where(turn, around, np.where(ahead, onward, np.int8(4)))
        wires = bends * np.float32(BEND)
        elbow = ahead & ~level & ~(row_a | corner_b | column_b)
        drop = self.free & (dx == 0) & ~column_a
        entry = np.where(drop, np.int8(0), np.where(elbow, np.int8(1), np.int8(3)))
        wires = np.minimum(wires, entry * np.float32(BEND) + self.side)
        hook = self.free & (dx * into > 0) & ~level & ~(column_a | corner_a | row_b)
        wires = np.where(hook, np.minimum(wires, np.float32(BEND)), wires)
        wires += np.float32(3) * np.abs(dx) + np.float32(3) * np.abs(dy)
        cost = (self.weight[:, None] * wires).sum(0, dtype=np.float64)

        side = np.sign(dx[:, None] * ya - dy[:, None] * xa).astype(np.int8)
        splits = side[:, a] * side[:, b] < 0
        cost += CROSSING / 2 * (splits & splits.transpose(1, 0, 2)).sum((0, 1), dtype=np.int16)

        # The main path runs rightwards and signals circulate clockwise, so feedback returns below.
        against = 8 * (turn & ~self.free & (dy * out < 0)) + 12 * (self.onward & (dx < 1))
        against += 6 * (self.onward & ~level)
        against += 6 * ~(ahead | turn | self.free)
        taste = (self.weight[:, None] * against).sum(0)

        same_column = column[:, None] == column[None]
        faults = (same_column & (row[:, None] == row[None]) & self.earlier).sum((0, 1))
        boxes = []
        for inside in self.groups:
            box = column[inside].min(0), column[inside].max(0), row[inside].min(0)
            boxes.append((*box, row[inside].max(0)))
            left, right, top, bottom = boxes[-1]
            within = (column[~inside] >= left) & (column[~inside] <= right)
            faults += (within & (row[~inside] >= top) & (row[~inside] <= bottom)).sum(0)
            taste += 20 * (within & self.bars[~inside]).sum(0)
            taste += 0.5 * (right - left + 1) * (bottom - top + 1)
        for p, q in itertools.combinations(boxes, 2):
            share_rows = (p[2] <= q[3]) & (q[2] <= p[3])
            faults += share_rows & (p[0] <= q[1]) & (q[0] <= p[1])
            taste += 4 * share_rows
        faults += (facing[self.forward] < 0).sum(0)

        mirrored = facing < 0
        taste += 2.0 * mirrored.sum(0) + 14 * (mirrored & (row == row[self.anchor])).sum(0)
        taste += 10 * mirrored[self.ends].sum(0)
        taste += 5 * (mirrored & (row < row[self.anchor])).sum(0)
        taste += 3 * (row[self.inner] < row[self.anchor]).sum(0)
        width = ((same_column * self.pitch[None]).max(1) / same_column.sum(1)).sum(0)
        cost += 0.22 * np.maximum(np.round(width) - PAGE, 0) + 7 * np.ptp(row, axis=0)
        return np.round(cost + taste, 2), taste, faults


def _anneal(
    graph: nx.DiGraph, forward: list[int], start: np.ndarray, count: int
) -> list[tuple[np.ndarray, float]]:
    estimate, random = _Estimate(graph, forward), np.random.RandomState(0)
    size = len(graph)
    chains = 64 if size <= 25 else 32
    steps = min(max(10 * size**2, 100), 2400)
    state = np.repeat(start[:, :, None], chains, axis=2)
    cost, _, faults = estimate(state)
    best, best_cost = state.copy(), cost.copy()
    seen = []
    schedule = zip(np.geomspace(26, 2.5, steps), np.geomspace(*_FAULT, steps), strict=True)
    for step, (temperature, fine) in enumerate(schedule):
        trial = _move(state, estimate, random)
        trial_cost, _, trial_faults = estimate(trial)
        rise = trial_cost - cost + fine * (trial_faults - faults)
        keep = rise < temperature * random.standard_exponential(chains)
        state[:, :, keep] = trial[:, :, keep]
        cost[keep], faults[keep] = trial_cost[keep], trial_faults[keep]
        record = (trial_faults == 0) & (trial_cost < best_cost)
        best[:, :, record], best_cost[record] = trial[:, :, record], trial_cost[record]
        if step > steps // 2 and step % 8 == 0:
            seen.append(state[:, :, (faults == 0) & (cost < best_cost.min() + 2 * CROSSING)])
        if step % (steps // 24) == 0:  # on each island, the worst quarter restarts from the best
            ranked, quarter = _ranked(cost + fine * faults), chains // _ISLANDS // 4
            good, bad = ranked[:quarter].ravel(), ranked[-quarter:].ravel()
            state[:, :, bad], cost[bad], faults[bad] = state[:, :, good], cost[good], faults[good]
    # It is only an estimate: offer each island's best, then the runners-up seen on the way.
    pool = _packed(np.concatenate([best[:, :, _ranked(best_cost)[0]], *seen[::-1]], axis=2))
    flat = np.ascontiguousarray(pool.reshape(3 * size, -1).T)
    first = np.unique(flat.view(f"V{flat[0].nbytes}"), return_index=True)[1]
    first = np.sort(first)[: 40 * count]
    cost, taste, _ = estimate(pool[:, :, first])
    chosen = np.lexsort((cost, first >= _ISLANDS))[:count]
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


def _move(state: np.ndarray, estimate: _Estimate, random: np.random.RandomState) -> np.ndarray:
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
            if g == own:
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
        if part.group is not None:
            inside[part.group].append(cell)
    return [
        (
            min(cell.column for cell in group),
            max(cell.column for cell in group),
            min(cell.row for cell in group),
            max(cell.row + cell.rows - 1 for cell in group),
        )
        for group in inside
    ]
