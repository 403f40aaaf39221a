"""The `Optimizer`'s model of the plant."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.basis import Basis, Move, extra_at, recentre, regressors
from ppdzd_blocks.blocks.adaptive.estimation.cells import Bank, change_cells, copy_filter
from ppdzd_blocks.blocks.adaptive.estimation.covariance import forget, transport, variance
from ppdzd_blocks.blocks.adaptive.estimation.filter import Adaptation, Distances, Filter, Sample
from ppdzd_blocks.blocks.adaptive.estimation.kalman import (
    add_drift,
    doubt_curvatures,
    doubt_neighbour,
    is_sound,
    measurement_update,
    time_update,
)
from ppdzd_blocks.blocks.adaptive.estimation.prior import begin, widen
from ppdzd_blocks.blocks.adaptive.lag.dynamics import lagged_regressors
from ppdzd_blocks.blocks.adaptive.layout import (
    AdaptiveBlock,
    Layout,
    index,
    row_width,
    square,
    zeros,
)
from ppdzd_blocks.blocks.adaptive.signals import (
    UNUSED,
    Birth,
    Drift,
    Estimate,
    Measurement,
    Pace,
    Refit,
    Report,
    Response,
    is_given,
)
from ppdzd_blocks.blocks.adaptive.stored import upgrade
from ppdzd_blocks.linalg import copy, dot
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.model.records import Matrix, Record, Table, Vector
from ppdzd_blocks.support.checks import Array


class Conditions(Record):
    """What the other blocks and the user have to say about a measurement."""

    accept: bool
    warming: bool
    R: Annotated[Vector, "variance"]
    drift: Table[Drift]
    rough_slopes: Matrix  # a row for each channel, with no entries if there is no Jacobian
    first: int  # the first channel to learn
    pace: Pace
    response: Table[Response]
    refit: Refit
    sharpness: float  # of the measurements
    coupled: bool  # whether the Hessian has all its entries


class Place(Record):
    """Where a measurement was taken, from the centre and in scales."""

    u: Vector  # the input, and then the context
    probe: Annotated[Vector, "last"]  # the input less its set point
    move: Move  # the set point
    lagged: Vector  # u, as a channel's lag has passed it on
    taken: Vector  # the move of the centre: that to the set point, or none


@kernel
def _locate(measurement: Measurement, centre: Vector, place: Place, sample: Sample) -> None:
    """Fill in the place of a measurement, its regressors and its distances."""
    u, d, scale, n = place.u, place.move.d, sample.basis.scale, centre.size
    d[:] = 0.0
    for i in range(n):
        u[i] = (measurement.point[i] - centre[i]) / scale[i]
        d[i] = (measurement.tried[i] - centre[i]) / scale[i]
        place.probe[i] = u[i] - d[i]
    copy(measurement.seen.offset, u[n:])


@kernel
def _regress(given: Conditions, c: int, lagged: bool, place: Place, sample: Sample) -> None:
    """Fill in the regressors of channel c's reading, and its distances."""
    u, d, n = place.lagged, place.move.d, sample.basis.scale.size
    copy(place.u, u)
    if lagged:
        lagged_regressors(u, given.response[c], sample.basis.pairs, sample.phi)
    else:
        regressors(u, sample.basis.pairs, sample.phi)
    probe, distances = 0.0, sample.distances
    for i in range(u.size):
        probe += square(u[i] - d[i])
    step = dot(d, d) * (1 + given.pace.time)  # the steps within one lag err alike
    left_out = 0.0 if given.coupled else 1.0  # entries that the Hessian lacks are errors too
    distances.step, distances.offset = step, dot(u, u)
    distances.probed = 0.0 if given.warming else dot(u[:n], u[:n])
    distances.reading_error = probe * probe * (th.PROBE_ERROR * (probe + step) + left_out)
    distances.slope_error = step * (th.SLOPE_ERROR * step + left_out)


@kernel
def _adopt(kf: Filter, refit: Refit, u: Vector, move: Move) -> None:
    """Take over a filter that was fitted afresh, and move it to the centre. The input is at u."""
    compact()
    theta, P, p = kf.theta, kf.P.matrix, refit.theta.size
    shared, left_out = p - theta.extra.size, theta.flat.size - p  # it may lack the couplings
    theta.flat[:] = 0.0
    P[:] = 0.0
    for a in range(p):
        row = a if a < shared else a + left_out
        theta.flat[row] = refit.theta[a]
        for b in range(p):
            P[row, b if b < shared else b + left_out] = refit.P[a, b]
    for a in range(shared, shared + left_out):
        P[a, a] = th.COUPLING_PRIOR * square(th.CURVATURE_PRIOR * refit.size)
    kf.P.extended, kf.bandwidth, kf.walk = refit.lagged, refit.bandwidth, refit.walk
    if not refit.lagged:
        forget(kf.P, extra_at(theta, 0), 0.0)
    kf.report.size, kf.report.streak = refit.size, 0.0
    kf.report.uses = max(kf.report.uses, u.size + 2)
    kf.adaptation.roughness = refit.roughness
    kf.adaptation.strikes = kf.adaptation.pending = 0.0
    for i in range(u.size):
        move.d[i] = -(u[i] + refit.centre[i])
    regressors(move.d, move.pairs, move.phi_d)
    move.phi_d.trend = 1.0
    recentre(theta, move)
    transport(kf.P, move)


@kernel
def _take_reading(kf: Filter, sample: Sample, y: float, R: float, may_widen: bool) -> None:
    if not is_given(y):
        kf.theta.trend *= th.LOST_TREND
        return
    R = R + square(th.ROUNDING * y) + th.TINY
    early = kf.report.uses <= sample.basis.scale.size + 1
    if may_widen and early and sample.distances.probed > 0:
        widen(kf, sample, y, R)
    measurement_update(kf, sample, y, R)


@kernel
def _doubt_switches(kf: Filter, basis: Basis, d: Vector, R: float) -> bool:
    """Doubt the value at each whole number that a move d goes to. Returns whether there is any."""
    switched = False
    for i, is_whole in enumerate(basis.is_whole):
        if is_whole and abs(d[i]) * basis.scale[i] > 0.5:
            doubt_neighbour(kf, i, d[i], R)
            switched = True
    return switched


@kernel
def _start_afresh(bank: Bank, c: int) -> None:
    """Forget all about channel c."""
    compact()
    for filters in bank.filters:
        kf = filters[c]
        kf.theta.flat[:] = 0.0
        kf.P.matrix[:] = 0.0
        kf.P.extended = False
        kf.report.flat[:] = 0.0
        kf.adaptation.flat[:] = 0.0


@kernel
def _learn(
    measurement: Measurement, given: Conditions, bank: Bank, place: Place, sample: Sample
) -> None:
    """Give a measurement to the filters of its cell, and move them on by one reading."""
    here, move = index(measurement.seen.number, len(bank.filters)), place.move
    away = bank.clock - bank.visited[here]
    bank.visited[here] = bank.clock = bank.clock + 1
    _locate(measurement, bank.centres[here], place, sample)
    refitted = int(given.refit.channel) - 1
    if refitted >= 0:
        scratch = Move(place.lagged, sample.Q, move.pairs)
        _adopt(bank.filters[here, refitted], given.refit, place.u, scratch)

    taken = Move(place.taken, move.phi_d, move.pairs)
    copy(move.d, taken.d)
    if given.accept:
        copy(measurement.tried, bank.centres[here])
    else:
        taken.d[:] = 0.0
    regressors(taken.d, move.pairs, move.phi_d)
    move.phi_d.trend = 1.0
    resting, plain = not dot(taken.d, taken.d), False

    for c in range(given.first, measurement.y.size):
        kf, y, rough = bank.filters[here, c], measurement.y[c], given.rough_slopes[c]
        R = given.refit.R if c == refitted else given.R[c]
        kf.P.extended = kf.P.extended and (given.pace.lagging or c == refitted)
        sample.sharpness = given.sharpness if c else 1.0
        if kf.P.extended or not plain:
            _regress(given, c, kf.P.extended, place, sample)
            plain = not kf.P.extended
        kf.report.verdict, kf.report.advance = UNUSED, 0.0
        kf.report.slip = add_drift(kf.P, given.drift[c], away) if away > 0 else 0.0
        if is_given(y) and not kf.report.size:
            begin(kf, sample, y, R, rough)
            for cell in range(len(bank.filters) if kf.report.size else 0):
                copy_filter(kf, bank.filters[cell, c])
        if kf.report.size:
            switched = _doubt_switches(kf, sample.basis, move.d, R)
            _take_reading(kf, sample, y, R, may_widen=resting and not (c and rough.size))
            doubt_curvatures(kf, place.probe, given.drift[c])
            time_update(kf, taken, given.drift[c], R, switched, sample.Q)
            if not is_sound(kf):
                _start_afresh(bank, c)


class PlantModel(AdaptiveBlock):
    """A Kalman filter for each channel, which holds a quadratic model that may drift.

        y = phi . theta = level + slopes . u + u . H u / 2,  u = (point - anchor) / scale
        theta += K (y - phi . theta),  K = P phi / (phi . P phi + R)

    The anchor follows the set points that are accepted. Each move makes the Hessian H less certain,
    by as much as the plant's third derivative warrants, and that is learnt too. A reading far from
    its prediction is left out as an outlier. If the next one agrees with it, the level has jumped,
    and the slopes are kept.

    Ports:
        y, point, tried, seen, fresh: A measurement, from the readings.
        accept: Whether the anchor moves to the set point that was tried.
        variance, warming, drift: R, whether it is still being measured, and the process noise Q.
        weights: The multipliers, by which two cells are compared.
        cell, birth: The local model in use, and changes to the cells. Zero if unwired.
        pace, response, refit: From the lag, whose H the regressors pass through.
        estimate, doubt: Each channel's theta, and the diagonal of its P.
        anchor: The model's centre, which is the best set point that has been measured.
        report, probed: On each channel's last reading, and the probe that it answered.

    Args:
        layout: The sizes.
        x0: The first anchor.
        jacobian: Rough slopes of the measurements to start from, or None.
        first: The first channel to learn: 1 if the cost is known.
        safe: Whether to believe that a measurement may bend sharply, until its readings deny it.
    """

    reads = (
        "y point tried seen fresh accept variance warming drift weights cell birth "
        "pace response refit"
    )
    writes = "estimate doubt anchor report probed"
    optional = ("cell", "birth", "pace", "response", "refit")
    states = (
        *("means", "covariances", "centres", "visited", "clock", "notes", "habits", "last"),
        *("extended", "bandwidth", "walk"),
    )

    def __init__(
        self,
        layout: Layout,
        x0: ArrayLike,
        jacobian: Array | None,
        first: int,
        safe: bool = False,
        **options: Any,
    ) -> None:
        self.x0, self.first = x0, first
        # A context goes far from the centre, where so rough a model could not use its readings.
        self.sharpness = th.SAFE_SHARPNESS if safe and not layout.context else 1.0
        self.rough_slopes = np.zeros((layout.channels, 0))
        if jacobian is not None:
            self.rough_slopes = np.vstack([np.zeros(layout.n), jacobian * layout.scale])
        super().__init__(layout, **options)

    def arrays(self, run: Setup) -> Mapping[str, Any]:
        of = self.layout
        cells, k, p, v = of.cells, of.channels, of.terms + of.extra, of.variables
        return {
            **zeros(means=(cells, k, p), covariances=(cells, k, *of.covariance)),
            **zeros(notes=(1, k, row_width(Report)), habits=(1, k, row_width(Adaptation))),
            **zeros(visited=cells, clock=1, last=of.n, extended=(1, k), bandwidth=(1, k)),
            **zeros(walk=(1, k), lagged=v, taken=v, sharp=1),
            **zeros(u=v, d=v, phi=p, phi_d=p, Pphi=p, Q=p, distances=row_width(Distances)),
            "centres": np.tile(self.x0, (cells, 1)),
            "coupled": 2 * len(of.pairs) == v * (v - 1),
        }

    def _upgrade(self, name: str, saved: Any, fresh: Any) -> None:
        upgrade(name, self.layout, saved, fresh)

    @staticmethod
    @kernel
    def evaluate(bank: Bank, last: Vector, out: Estimate, probed: Vector) -> None:
        here = index(out.cell.number, len(bank.filters))
        copy(bank.centres[here], out.anchor)
        copy(last, probed)
        for c, kf in enumerate(bank.filters[here]):
            theta, variances = out.theta[c].flat, out.variances[c].flat
            copy(kf.report.flat, out.report[c].flat)
            for a in range(theta.size):
                theta[a], variances[a] = kf.theta.flat[a], max(variance(kf.P, a), 0.0)

    @staticmethod
    @kernel
    def update(
        measurement: Measurement,
        given: Conditions,
        birth: Birth,
        weights: Vector,
        bank: Bank,
        place: Place,
        sample: Sample,
    ) -> None:
        if measurement.fresh:
            _learn(measurement, given, bank, place, sample)
        if birth.child or birth.rescaled:
            change_cells(bank, birth, weights, place.move, sample)

    def icon(self) -> str:
        return r"\theta+K(y-\varphi^T\theta)"
