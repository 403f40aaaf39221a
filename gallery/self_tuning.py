"""Voltage control with no gains

The loop is given the devices' range and the voltage limits, and nothing else. It lifts bus 54 to
0.95 p.u. in four steps, follows a 10% rise in load, does what it can under a load that no input
can meet, and comes back. Each second is one measurement.
"""

import numpy as np

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Feeder, Plant
from ppdzd_blocks.diagrams import self_tuning

DEVICES, MONITORED = [9, 20, 32, 43, 51, 57, 67], [3, 27, 35, 46, 54, 69]
FEEDERS = [Feeder.baran_wu_69().scaled(load) for load in (1.0, 1.1, 1.4, 1.0)]


def measure(q, time):
    v = FEEDERS[min(int(time[0] // 250), 3)].voltages(q=dict(zip(DEVICES, q, strict=True)))
    return 0.1 * q @ q, [v[bus] for bus in MONITORED]


plant = Plant(measure, n=7, m=6, disturbance=1)
loop = self_tuning(plant, Box(-2, 2.5), x0=np.zeros(7), limits=(0.95, 1.05))
loop.wire("plant", w=loop.TIME())
loop.describe("y", label="voltage", unit="p.u.", channels=[f"bus {b}" for b in MONITORED])
loop.describe("x", label="reactive power", unit="Mvar", channels=[f"bus {b}" for b in DEVICES])
loop.describe("f", label="cost")

run = pz.simulate(loop, T=1200)
run.plot("y", "x", "f", size=(7, 5.5)).savefig("self_tuning.png")
loop.export("self_tuning-diagram.svg")
