"""The library: probes, plants, filters, integrators, hard sets and signal blocks."""

from ppdzd_blocks.blocks.actuator import Actuator
from ppdzd_blocks.blocks.augmented import AugmentedMultiplier
from ppdzd_blocks.blocks.balls import Ball, InverterSet
from ppdzd_blocks.blocks.channel_sharing import share_channels
from ppdzd_blocks.blocks.demodulator import Demodulator
from ppdzd_blocks.blocks.dynamic_plant import DynamicPlant
from ppdzd_blocks.blocks.feeder import Feeder
from ppdzd_blocks.blocks.feeder_plant import FeederPlant
from ppdzd_blocks.blocks.filters import LowPass
from ppdzd_blocks.blocks.fmu_plant import FMUPlant
from ppdzd_blocks.blocks.frequencies import cross_talk, design_frequencies
from ppdzd_blocks.blocks.gradient import Gradient
from ppdzd_blocks.blocks.integrators import ProjectionIntegrator, TangentIntegrator
from ppdzd_blocks.blocks.limits import Limits
from ppdzd_blocks.blocks.noise import Dropout, MultiplicativeNoise, Noise
from ppdzd_blocks.blocks.pandapower_plant import PandapowerPlant
from ppdzd_blocks.blocks.plant import Plant
from ppdzd_blocks.blocks.polytope import Polytope
from ppdzd_blocks.blocks.probes import CodeProbe, SineProbe, SquareProbe, TriangleProbe
from ppdzd_blocks.blocks.product_set import ProductSet
from ppdzd_blocks.blocks.profile import Profile
from ppdzd_blocks.blocks.routing import Select, Stack
from ppdzd_blocks.blocks.sampling import Delay, Quantizer, SampleHold
from ppdzd_blocks.blocks.scope import Scope
from ppdzd_blocks.blocks.sets import Box, HardSet
from ppdzd_blocks.blocks.system_plant import SystemPlant
from ppdzd_blocks.blocks.washout import Washout

__all__ = [
    "Actuator",
    "AugmentedMultiplier",
    "Ball",
    "Box",
    "CodeProbe",
    "Delay",
    "Demodulator",
    "Dropout",
    "DynamicPlant",
    "FMUPlant",
    "Feeder",
    "FeederPlant",
    "Gradient",
    "HardSet",
    "InverterSet",
    "Limits",
    "LowPass",
    "MultiplicativeNoise",
    "Noise",
    "PandapowerPlant",
    "Plant",
    "Polytope",
    "ProductSet",
    "Profile",
    "ProjectionIntegrator",
    "Quantizer",
    "SampleHold",
    "Scope",
    "Select",
    "SineProbe",
    "SquareProbe",
    "Stack",
    "SystemPlant",
    "TangentIntegrator",
    "TriangleProbe",
    "Washout",
    "cross_talk",
    "design_frequencies",
    "share_channels",
]
