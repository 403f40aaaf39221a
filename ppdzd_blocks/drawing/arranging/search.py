"""The cheapest path over the grid of tracks, by A*, compiled.

A node is (layer, y, x), and is numbered within the window that is searched.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ppdzd_blocks.drawing.arranging.estimate import BEND, CROSSING
from ppdzd_blocks.engine.jit.calling import cached_njit
from ppdzd_blocks.engine.jit.loop import Ints, inline
from ppdzd_blocks.support.checks import Array

Ends = tuple[Ints, Array]  # nodes, and the toll of each
FREE = -1  # a node that no net owns, or that lies in no group
_TIE = 1e-6  # costs closer than this are equal
_LEFTWARD = 1.2  # times its length, more for running left above both ends: feedback goes underneath


@inline
def _push(costs: Array, nodes: Ints, size: int, cost: float, node: int) -> None:
    while size and costs[(size - 1) >> 1] > cost:
        parent = (size - 1) >> 1
        costs[size], nodes[size], size = costs[parent], nodes[parent], parent
    costs[size], nodes[size] = cost, node


@inline
def _pop(costs: Array, nodes: Ints, size: int) -> None:
    """Remove the cheapest of a heap, which leaves `size`."""
    place, child = 0, 1
    while child < size:
        child += costs[child + 1] < costs[child]
        if costs[size] <= costs[child]:
            break
        costs[place], nodes[place] = costs[child], nodes[child]
        place, child = child, 2 * child + 1
    costs[place], nodes[place] = costs[size], nodes[size]


@inline
def _distance(lengths: Array, i: int, first: int, last: int) -> float:
    """Between a line and a range of lines, with neither end counted."""
    total = 0.0
    for line in range(min(i, last) + 1, max(i, first)):
        total += lengths[line]
    return total


@cached_njit
def _search(
    net: int,
    above: int,
    top: int,
    left: int,
    height: int,
    width: int,
    owners: Ints,
    tolls: Array,
    group: Ints,
    fines: Array,
    dy: Array,
    dx: Array,
    starts: Ints,
    start_tolls: Array,
    goals: Ints,
    goal_tolls: Array,
    reals: Array,
    links: Ints,
) -> int:
    """The goal that is cheapest to reach, or -1. Leaves each node's cost and the one before it."""
    area = height * width
    reach, before, size = reals[: 2 * area], links[: 2 * area], 0
    to_y, to_x, costs = reals[2 * area :], reals[2 * area + height :], reals[3 * area + 1 :]
    ending, nodes = links[2 * area : 4 * area], links[4 * area :]
    y0, y1, x0, x1 = height, -1, width, -1
    for k in range(goals.shape[0]):
        y, x = goals[k, 1] - top, goals[k, 2] - left
        if 0 <= y < height and 0 <= x < width:
            ending[goals[k, 0] * area + y * width + x] = k
            y0, y1, x0, x1 = min(y0, y), max(y1, y), min(x0, x), max(x1, x)
    for y in range(height):
        to_y[y] = _distance(dy[top:], y, y0, y1)
    for x in range(width):
        to_x[x] = _distance(dx[left:], x, x0, x1)

    found, least, start, way = -1, math.inf, 0, 3
    here = from_layer = from_y = from_x = -1
    while start < starts.shape[0] or way < 3 or (size and costs[0] < least + _TIE):
        if start < starts.shape[0]:
            layer, y, x = starts[start, 0], starts[start, 1], starts[start, 2]
            cost, start = start_tolls[start], start + 1
        elif way < 3:  # back, forth, or to the other layer
            layer, y, x, cost = from_layer, from_y, from_x, reach[here]
            if way == 2:
                layer, cost = 1 - layer, cost + BEND
            elif layer:
                y += 2 * way - 1
            else:
                cost += _LEFTWARD * dx[x] if way == 0 and y < above else 0.0
                x += 2 * way - 1
            way += 1
        else:
            here, size, way = nodes[0], size - 1, 0
            _pop(costs, nodes, size)
            from_layer, from_y, from_x = (
                here // area,
                top + here % area // width,
                left + here % width,
            )
            k, ending[here] = ending[here], -2  # done
            if k == -2:
                way = 3
            elif k >= 0 and reach[here] + goal_tolls[k] < least + (_TIE if k < found else -_TIE):
                found, least = k, reach[here] + goal_tolls[k]
            continue
        if not (0 <= y - top < height and 0 <= x - left < width):
            continue
        node = layer * area + (y - top) * width + x - left
        owner, kept, other = owners[layer, y, x], owners[2 + layer, y, x], owners[1 - layer, y, x]
        is_open = owner == FREE or (owner == net and here < 0)
        if ending[node] == -2 or not is_open or (kept != FREE and kept != net):
            continue
        cost += tolls[layer, y, x] + fines[layer, group[y, x]] + (dy[y] if layer else dx[x])
        cost += CROSSING if other >= 0 and other != net else 0.0
        if cost < reach[node]:
            reach[node], before[node] = cost, here
            in_line = x0 <= x - left <= x1 if layer else y0 <= y - top <= y1
            ahead = to_y[y - top] + to_x[x - left] + (0.0 if in_line else BEND)
            _push(costs, nodes, size, cost + ahead, node)
            size += 1
    return found


def cheapest(
    net: int, above: int, window: tuple[int, ...], grid: tuple[Any, ...], starts: Ends, goals: Ends
) -> tuple[int, float, Ints] | None:
    """The goal that is cheapest to reach, the cost, and the nodes on the way.

    The window is top, left, height and width. `grid` is who owns each node and whom it is kept for,
    its toll, its group, the fine for each layer of each group, and the lengths of the lines. Rows
    before `above` lie above both ends.
    """
    top, left, height, width = window
    nodes = 2 * height * width
    room = 5 * nodes + len(starts[0]) + 2  # a node joins the heap at most once from each neighbour
    reals, links = np.empty(room), np.empty(room, dtype=np.int64)
    reals[:nodes], links[nodes : 2 * nodes] = math.inf, -1
    given: Any = (*window, *grid, *starts, *goals, reals, links)
    found = _search(net, above, *given)
    if found < 0:
        return None
    layer, y, x = goals[0][found].tolist()
    flat = [(layer * height + y - top) * width + x - left]
    while (earlier := links.item(flat[-1])) >= 0:
        flat.append(earlier)
    path = np.transpose(np.unravel_index(flat[::-1], (2, height, width))) + np.array([0, top, left])
    return found, round(reals.item(flat[0]) + goals[1].item(found), 6), path
