"""What one channel's Kalman filter consists of."""

from __future__ import annotations

from typing import Annotated

from ppdzd_blocks.blocks.adaptive.basis import Basis, Terms
from ppdzd_blocks.blocks.adaptive.estimation.covariance import Covariance
from ppdzd_blocks.blocks.adaptive.signals import Report
from ppdzd_blocks.model.records import Record, Row


class Adaptation(Row):
    """What a filter remembers about its own errors."""

    roughness: float  # the variance of the channel's third derivative
    strikes: float  # a fading count of surprises that a change of slope could explain
    pending: float  # the innovation of an outlier that awaits a second opinion, or 0
    averaged: float  # the number of readings in the level before the first probe


class Filter(Record):
    """The terms and their covariance. All the cells of a channel share the other two fields."""

    theta: Annotated[Terms, "means"]
    P: Covariance
    report: Annotated[Report, "notes"]
    bandwidth: float  # of the level's smooth drift if the channel lags,
    walk: float  # and of its random walk
    adaptation: Annotated[Adaptation, "habits"]


class Distances(Row):
    """How far a reading was taken from the model's centre, and the errors that follow from that."""

    step: float  # the squared length of the move of the set point
    offset: float  # the squared length of that and the probe together
    probed: float  # the same for the inputs alone, or 0 while the noise is being measured
    reading_error: float  # the variance that a unit of roughness adds to the reading,
    slope_error: float  # and to each slope


class Sample(Record):
    """The regressors of the reading at hand, and scratch for an update."""

    phi: Terms
    distances: Distances
    sharpness: Annotated[float, "sharp"]  # how many times sooner than usual its channel may bend
    basis: Basis
    Pphi: Terms
    Q: Terms  # the diagonal of the process noise that a unit of roughness causes
