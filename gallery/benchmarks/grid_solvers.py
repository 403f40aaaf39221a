"""The time for one measurement of a pandapower network, with each solver"""

import time

import pandapower.networks

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import PandapowerPlant, SquareProbe


def cpu_time(diagram, steps):
    began = time.process_time()
    pz.simulate(diagram, T=steps)
    return time.process_time() - began


for case in ("case33bw", "mv_oberrhein"):
    net, each = getattr(pandapower.networks, case)(), {}
    for solver, steps in (("pandapower", 50), ("power-grid-model", 3000)):
        diagram = pz.Diagram(case)
        plant = PandapowerPlant(net, [("load", net.load.index[0], "q_mvar")], solver=solver)
        probe = diagram.add(SquareProbe([0.5], amplitude=0.05))
        diagram.wire(diagram.add(plant, "plant"), x=probe.dither)
        cpu_time(diagram, 1)  # imports and compiles
        each[solver] = (cpu_time(diagram, steps + 1) - cpu_time(diagram, 1)) / steps
    times = ", ".join(f"{solver} {1e3 * seconds:.2g} ms" for solver, seconds in each.items())
    ratio = each["pandapower"] / each["power-grid-model"]
    print(f"{case}, {len(net.bus)} buses: {times}; {ratio:.0f} times faster")
