"""The closed loop that needs no gains."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.control.actuator import Actuator
from ppdzd_blocks.blocks.control.limits import Limits
from ppdzd_blocks.blocks.sets.hard_set import HardSet, require_inside, require_set
from ppdzd_blocks.blocks.tuning import thresholds as th
from ppdzd_blocks.blocks.tuning.bursts import BurstDetector
from ppdzd_blocks.blocks.tuning.curvature import CurvatureEstimator
from ppdzd_blocks.blocks.tuning.estimates import DisturbanceDetector, FrameFilter, NoiseEstimator
from ppdzd_blocks.blocks.tuning.gains import GainControl, MoveLimiter, StepConfidence
from ppdzd_blocks.blocks.tuning.probe import FrameDemodulator, FrameProbe
from ppdzd_blocks.blocks.tuning.recovery import Retreat, Watchdog
from ppdzd_blocks.blocks.tuning.room import Room, bounding_box
from ppdzd_blocks.blocks.tuning.sizes import AmplitudeControl, RunningScale
from ppdzd_blocks.blocks.tuning.step import PrimalDualStep
from ppdzd_blocks.blocks.tuning.updates import DualUpdate, PrimalUpdate
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.support.checks import Array, fit, positive, positive_each, vector
from ppdzd_blocks.support.errors import DiagramError

__all__ = ["self_tuning"]

MOST_INPUTS = 1000  # the curvature is a full matrix


def self_tuning(
    plant: Block | Diagram,
    hard_set: HardSet,
    *,
    x0: ArrayLike,
    period: float = 1.0,
    scale: ArrayLike | None = None,
    amplitude: ArrayLike | None = None,
    max_move: ArrayLike | None = None,
    resolution: ArrayLike = 0.0,
    delay: int = 0,
    settle: float = 0.0,
    maximize: bool = False,
    limits: tuple[ArrayLike, ArrayLike] | None = None,
) -> Diagram:
    """P-PDZD in discrete time, with every gain set from the measurements.

    It measures once a period, and moves x once a frame of about 2 (n + 1) measurements. The signals
    are those of `centralized`, and `dither`, `amplitude`, `sigma`, `gain`, `move`, `scale`, `frame`
    and `disturbed`.

    Args:
        plant: A block or a diagram with the input `x` and the outputs `f` and `g`.
        hard_set: What the plant's input never leaves.
        x0: The start, in the hard set.
        period: Seconds between measurements.
        scale: The typical range of each input, for a set that is unbounded or far wider than the
            problem. By default the set's width, or without one 2 max(1, |x| so far).
        amplitude: The largest probe amplitude. By default 5% of the scale. The loop uses only as
            much as the noise calls for.
        max_move: The most by which x changes in one step. By default a quarter of the scale.
        resolution: The smallest change that an actuator can make, if it rounds its input.
        delay: The number of samples by which a measurement lags its input.
        settle: The plant's settling time in seconds. Each input is held that long, then measured.
        maximize: Whether to maximise f.
        limits: The pair (lower, upper) on what the plant measures, as in `centralized`.

    `scale`, `amplitude`, `max_move` and `resolution` take one number, or one for each input.
    """
    start = starting_point(plant, require_set(hard_set), x0)
    n = start.size
    size, growing = input_scales(hard_set, start, scale)
    space = Room(hard_set, start, size)
    largest = None if amplitude is None else positive_each("amplitude", amplitude, n)
    longest = np.full(n, math.inf) if max_move is None else positive("max_move", max_move)
    notch = positive_each("resolution", resolution, n, zero=True)
    control = AmplitudeControl(period, space, largest, notch)
    first = control.first(start, size)

    loop = Diagram("self-tuning")
    probe = loop.add(FrameProbe(period, delay=delay, settle=settle), "probe")
    x_hat = loop.add(Actuator(hard_set), "x_hat")
    plant = loop.add(plant, "plant")
    gradient = loop.add(FrameDemodulator(period), "gradient")
    noise = loop.add(NoiseEstimator(period), "noise")
    average = loop.add(FrameFilter(period), "filter")
    disturbed = loop.add(DisturbanceDetector(period), "disturbed")
    control = loop.add(control, "probe_size")
    curvature = loop.add(CurvatureEstimator(period), "curvature")
    step = loop.add(PrimalDualStep(period, space), "step")
    confidence = loop.add(StepConfidence(period), "confidence")
    gain = loop.add(GainControl(period), "averaging")
    move = loop.add(MoveLimiter(period), "move")
    primal = PrimalUpdate(period, space, start, first, fit("max_move", longest, n))
    primal = loop.add(primal, "primal")
    dual = loop.add(DualUpdate(period), "dual")
    extent = loop.add(RunningScale(period, size, growing), "scale")

    burst = loop.add(BurstDetector(period), "burst")
    watchdog = loop.add(Watchdog(period, probe.delay + probe.wait), "watchdog")
    retreat = loop.add(Retreat(period), "retreat")

    f, g = plant.f, plant.g
    if limits is not None:
        loop.signals(y=g)
        g = g >> loop.add(Limits.from_pair(limits), "g")

    # Every other port has the name of the signal that it reads.
    wires = {
        "f": -f if maximize else f, "g": g, "x": primal.y, "amplitude": primal.amplitude,
        "dither": probe.dither, "carrier": probe.carrier, "frame": probe.frame,
        "mean": gradient.mean, "slopes": gradient.slopes, "residue": gradient.residue,
        "sigma": noise.sigma, "flat": noise.flat, "ready": noise.ready,
        "disturbed": disturbed, "scale": extent,
        "gradients": average.gradients, "mu": average.mu, "centre": average.centre,
        "variance": average.variance, "wanted": control.wanted, "go": control.go,
        "matrix": curvature.matrix, "bend": curvature.bend, "force": curvature.force,
        "d": step.d, "p": step.p, "xi": step.xi, "pushed": step.pushed, "freedom": step.freedom,
        "stiffness": step.stiffness, "snr": confidence.snr, "bias": confidence.bias, "move": move,
        "gain": gain.gain, "weight": gain.weight, "lam": dual.y, "backoff": dual.backoff,
        "tripped": watchdog.tripped,
    }  # fmt: skip
    # These get a signal by way of a block that steps in when there is trouble.
    guarded: dict[Block, dict[str, Any]] = {
        noise: {"frame": watchdog.complete},
        average: {"ready": burst},
        control: {"ready": burst},
        primal: {"move": retreat.y, "wanted": retreat.reach, "ready": retreat.trigger},
    }
    loop.wire(plant, x=x_hat)
    estimates = (watchdog, noise, burst, average, disturbed, curvature, extent)
    decisions = (control, step, confidence, gain, move, retreat)
    for block in (probe, x_hat, gradient, *estimates, *decisions, primal, dual):
        loop.wire(block, **{port: wires[port] for port in block.inputs} | guarded.get(block, {}))
    # Drawings fold these. `add(group=...)` would change the names, which checkpoints hold.
    for stage, blocks in (("estimate", estimates), ("decide", decisions)):
        for block in blocks:
            loop.place(block.name, group=stage)

    named = ("x", "xi", "mu", "dither", "amplitude", "sigma", "gain", "frame")
    loop.signals(f=f, g=g, **{"lambda": dual.y}, **{s: wires[s] for s in named})
    loop.describe("g", limits=0)
    return loop


def starting_point(plant: Block | Diagram, hard_set: HardSet, x0: ArrayLike) -> Array:
    """x0, checked, and with a value for each of the plant's inputs."""
    ports: Any = Diagram().add(plant) if isinstance(plant, Diagram) else plant
    if not (
        isinstance(plant, Block | Diagram)
        and "x" in ports.inputs
        and {"f", "g"} <= {*ports.outputs}
    ):
        raise DiagramError(
            f"the plant is {plant!r}: give a block or a diagram with the input x and the outputs "
            "f and g, such as Plant(fn, n, m)"
        )
    start = vector("x0", x0)
    widths = (ports.inputs["x"], hard_set.width, start.size)
    n = next(width for width in widths if isinstance(width, int))
    if hard_set.width not in (None, n):
        raise DiagramError(
            f"the hard set has {hard_set.width} channels and the plant has {n} inputs: "
            "make them the same"
        )
    if not 0 < n <= MOST_INPUTS:
        raise DiagramError(
            f"self_tuning takes 1 to {MOST_INPUTS} inputs, not {n}: for more, use decentralized"
        )
    start = fit("x0", start, n)
    require_inside(hard_set, start)
    return hard_set.nearest(start)


def input_scales(hard_set: HardSet, start: Array, scale: ArrayLike | None) -> tuple[Array, Array]:
    """Each input's scale at the start, and whether it grows with x."""
    lower, upper = bounding_box(hard_set, start.size)
    width = np.where(upper > lower, upper - lower, 1.0)  # any scale will do for a pinned input
    if scale is not None:
        given = positive_each("scale", scale, start.size)
        return np.minimum(width, given), np.zeros(start.size)
    unbounded = width > th.UNBOUNDED
    guess = th.SCALE_FACTOR * np.abs(start[unbounded]).max(initial=1)
    return np.where(unbounded, guess, width), unbounded.astype(float)


def rough_slopes(jacobian: Any, m: int, n: int) -> Array:
    """The option `jacobian`, with a row for each measurement and a column for each input."""
    try:
        matrix = np.array(jacobian, dtype=float)
    except (TypeError, ValueError):
        raise DiagramError(f"jacobian is {jacobian!r}: give an array of numbers") from None
    if matrix.shape != (m, n) and not (matrix.ndim < 2 and 1 in (m, n) and matrix.size == m * n):
        raise DiagramError(
            f"jacobian has the shape {matrix.shape}: give a row for each of the {m} measurements "
            f"and a column for each of the {n} inputs"
        )
    return vector("jacobian", matrix.ravel()).reshape(m, n)
