"""A plant behind a Modbus server

Two pumps must deliver a flow of 1 on the least power. They sit behind a real Modbus server, started
here on the loopback address. The server is down for a second in mid-run: `valid` drops to 0, x
holds, and the plant reconnects. The dashed lines are the optimum, in closed form.
"""

import contextlib

from models import servers

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, ModbusPlant, Register
from ppdzd_blocks.diagrams import adaptive


def pumps(speed):  # what the device measures: power and flow
    return speed[0] ** 3 + 4 * speed[1] ** 3, speed.sum()


port = servers.free_port()
plant = ModbusPlant(
    servers.HOST,
    port,
    x=[Register(0, "int16", scale=0.001), Register(1, "int16", scale=0.001)],
    f=Register(10),
    g=[Register(12)],
    period=0.05,
    on_exit=[0.5, 0.5],
)
loop = adaptive(plant, Box(0.1, 1), x0=[0.5, 0.5], limits=(1, 2), period=0.05, resolution=0.001)
loop.signals(valid=loop["plant"].valid)
loop.describe("x_hat", label="speed", limits=[1 / 3, 2 / 3])

with contextlib.ExitStack() as device, pz.Simulation(loop) as sim:
    device.enter_context(servers.modbus(port, pumps))
    sim.advance(1, realtime=1)
    device.close()
    sim.advance(1, realtime=1)
    device.enter_context(servers.modbus(port, pumps))
    sim.advance(6, realtime=1)
    record = sim.result()

print(f"speeds {record['x'][-1].round(3)}; the optimum is [0.667, 0.333]")
record.plot("x_hat", "f", "valid").savefig("modbus_plant.png")
loop.export("modbus_plant-diagram.svg")
