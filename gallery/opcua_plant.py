"""A plant behind an OPC UA server

A boiler's air and fuel are set for the best efficiency, with its CO under a limit. It sits behind a
real OPC UA server, started here on the loopback address. The dashed lines are SciPy's optimum,
found from the formulas that the loop never sees.
"""

from models import servers
from scipy.optimize import minimize

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, OpcUaPlant
from ppdzd_blocks.diagrams import adaptive


def boiler(x):  # what the device measures: efficiency in percent, and CO in ppm
    air, fuel = x
    return 92 - 40 * (air - 0.45) ** 2 - 60 * (fuel - 0.7) ** 2, 50 * 20 ** (fuel - air)


port = servers.free_port()
plant = OpcUaPlant(
    f"opc.tcp://{servers.HOST}:{port}",
    x=["ns=2;s=Air", "ns=2;s=Fuel"],
    f="ns=2;s=Efficiency",
    g=["ns=2;s=CO"],
    period=0.1,
    on_exit=[0.8, 0.3],
)
loop = adaptive(plant, Box(0.2, 1), x0=[0.8, 0.3], maximize=True, limits=(0, 60), period=0.1)

limit = {"type": "ineq", "fun": lambda x: 60 - boiler(x)[1]}
best = minimize(lambda x: -boiler(x)[0], [0.8, 0.3], constraints=limit).x
loop.describe("x_hat", label="valve", channels=["air", "fuel"], limits=best)
loop.describe("f", label="efficiency", unit="%")
loop.describe("y", label="CO", unit="ppm")

device = servers.opcua(port, boiler, ["Air", "Fuel"], ["Efficiency", "CO"])
with device, pz.Simulation(loop) as sim:
    sim.advance(10, realtime=1)
    run = sim.result()

print(f"valves {run['x'][-1].round(3)}; the optimum is {best.round(3)}")
run.plot("x_hat", "f", "y").savefig("opcua_plant.png")
loop.export("opcua_plant-diagram.svg")
