"""An FMU as the plant

A heat pump, whose efficiency falls with its power, and a radiator must keep a room at 21 °C on the
least electricity. The room is an FMU, compiled here from a few lines of C. After four days it gets
colder outdoors, and the radiator has to join in. The dashed lines are the optimum for the cold
days, in closed form.
"""

import tempfile

from models.build_fmu import build

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, FMUPlant
from ppdzd_blocks.diagrams import self_tuning

DAY = 86400
MILD, COLD = 5, -3  # °C

with tempfile.TemporaryDirectory() as folder:
    plant = FMUPlant(
        build(folder),
        lambda y, power, outdoors: (power.sum(), [21 - y[0]]),
        m=1,
        controls=["heat_pump", "radiator"],
        monitored=["T"],
        disturbance=["outdoors"],
    )
    loop = self_tuning(plant, Box(0, [4, 6]), x0=[1, 3], period=600, settle=3000)
    plant = loop["plant"]
    loop.wire(plant, w=loop.STEP(T=4 * DAY, off=MILD, on=COLD))

    radiator = (21 - COLD - 8 * 4**0.7) / 2  # what is missing with the heat pump at its limit
    loop.signals(room=plant.y)
    loop.describe("room", label="room", unit="°C", limits=21)
    loop.describe("x_hat", label="power", unit="kW", channels=plant.controls, limits=[4, radiator])
    loop.describe("f", label="total power", unit="kW", limits=4 + radiator)
    run = pz.simulate(loop, T=8 * DAY)

print(f"powers {run['x'][-1].round(3)} kW; the optimum is [4, {radiator:.3f}]")
run.plot("x_hat", "room", "f", time_unit="d").savefig("fmu_heaters.png")
loop.export("fmu_heaters-diagram.svg")
