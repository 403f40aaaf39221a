"""Closed loops wired from blocks, a controller to run yourself, and diagnosis."""

from ppdzd_blocks.diagrams.agents import Agent
from ppdzd_blocks.diagrams.cautions import Finding, TuningWarning, warn_about
from ppdzd_blocks.diagrams.controller import Controller
from ppdzd_blocks.diagrams.diagnosis import Diagnosis, diagnose
from ppdzd_blocks.diagrams.gains import Gains
from ppdzd_blocks.diagrams.loops import centralized, decentralized, model_based
from ppdzd_blocks.diagrams.tuning import self_tuning
from ppdzd_blocks.diagrams.voltage import cloudy_hour, voltage_control

__all__ = [
    "Agent",
    "Controller",
    "Diagnosis",
    "Finding",
    "Gains",
    "TuningWarning",
    "centralized",
    "cloudy_hour",
    "decentralized",
    "diagnose",
    "model_based",
    "self_tuning",
    "voltage_control",
    "warn_about",
]
