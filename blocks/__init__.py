"""The library: probes, plants, filters, integrators, hard sets and signal blocks."""

from ppdzd_blocks.blocks.control.actuator import Actuator
from ppdzd_blocks.blocks.control.augmented import AugmentedMultiplier
from ppdzd_blocks.blocks.control.demodulator import Demodulator
from ppdzd_blocks.blocks.control.gradient import Gradient
from ppdzd_blocks.blocks.control.integrators import ProjectionIntegrator, TangentIntegrator
from ppdzd_blocks.blocks.control.limits import Limits
from ppdzd_blocks.blocks.control.pid import PID
from ppdzd_blocks.blocks.plants.dynamic_plant import DynamicPlant
from ppdzd_blocks.blocks.plants.field.modbus import ModbusPlant, Register
from ppdzd_blocks.blocks.plants.field.opcua import OpcUaPlant
from ppdzd_blocks.blocks.plants.fmu.plant import FMUPlant
from ppdzd_blocks.blocks.plants.grid import power_flow as power_flow  # released scripts use it
from ppdzd_blocks.blocks.plants.grid.feeder import Feeder
from ppdzd_blocks.blocks.plants.grid.feeder_plant import FeederPlant
from ppdzd_blocks.blocks.plants.grid.pandapower_plant import PandapowerPlant
from ppdzd_blocks.blocks.plants.plant import Plant
from ppdzd_blocks.blocks.plants.system_plant import SystemPlant
from ppdzd_blocks.blocks.probes.channel_sharing import share_channels
from ppdzd_blocks.blocks.probes.frequencies import cross_talk, design_frequencies
from ppdzd_blocks.blocks.probes.waves import CodeProbe, SineProbe, SquareProbe, TriangleProbe
from ppdzd_blocks.blocks.sets.balls import Ball, InverterSet
from ppdzd_blocks.blocks.sets.hard_set import Box, HardSet
from ppdzd_blocks.blocks.sets.polytope import Polytope
from ppdzd_blocks.blocks.sets.product_set import ProductSet
from ppdzd_blocks.blocks.signals.arithmetic import Divide, MinMax, Multiply
from ppdzd_blocks.blocks.signals.discrete import DiscreteTransferFunction, MovingAverage, UnitDelay
from ppdzd_blocks.blocks.signals.filters import LowPass
from ppdzd_blocks.blocks.signals.lookup import Lookup
from ppdzd_blocks.blocks.signals.noise import Dropout, MultiplicativeNoise, Noise
from ppdzd_blocks.blocks.signals.nonlinear import RateLimiter, Relay
from ppdzd_blocks.blocks.signals.profile import Profile
from ppdzd_blocks.blocks.signals.routing import Select, Stack
from ppdzd_blocks.blocks.signals.sampling import Delay, Quantizer, SampleHold
from ppdzd_blocks.blocks.signals.scope import Scope
from ppdzd_blocks.blocks.signals.washout import Washout

__all__ = [
    "PID",
    "Actuator",
    "AugmentedMultiplier",
    "Ball",
    "Box",
    "CodeProbe",
    "Delay",
    "Demodulator",
    "DiscreteTransferFunction",
    "Divide",
    "Dropout",
    "DynamicPlant",
    "FMUPlant",
    "Feeder",
    "FeederPlant",
    "Gradient",
    "HardSet",
    "InverterSet",
    "Limits",
    "Lookup",
    "LowPass",
    "MinMax",
    "ModbusPlant",
    "MovingAverage",
    "MultiplicativeNoise",
    "Multiply",
    "Noise",
    "OpcUaPlant",
    "PandapowerPlant",
    "Plant",
    "Polytope",
    "ProductSet",
    "Profile",
    "ProjectionIntegrator",
    "Quantizer",
    "RateLimiter",
    "Register",
    "Relay",
    "SampleHold",
    "Scope",
    "Select",
    "SineProbe",
    "SquareProbe",
    "Stack",
    "SystemPlant",
    "TangentIntegrator",
    "TriangleProbe",
    "UnitDelay",
    "Washout",
    "cross_talk",
    "design_frequencies",
    "share_channels",
]
