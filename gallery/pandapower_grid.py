"""A meshed pandapower network

pandapower's 33-bus case with its five tie lines closed, and four reactive-power devices. With no
gains given, the loop finds the least losses plus device cost that keep six monitored voltages
above 0.975 p.u. The dashed cost is the optimum that SLSQP finds on pandapower's own power flow. The
loop's plant is solved by power-grid-model.
"""

import pandapower as pp
import pandapower.networks
from scipy.optimize import minimize

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, PandapowerPlant
from ppdzd_blocks.diagrams import self_tuning

DEVICES, MONITORED, LIMITS = [7, 14, 24, 30], [8, 13, 17, 24, 28, 31], (0.975, 1.05)

net = pandapower.networks.case33bw()
net.line["in_service"] = True
devices = pp.create_sgens(net, DEVICES, p_mw=0)


def cost(q, losses):
    return losses + 0.02 * q @ q


plant = PandapowerPlant(
    net,
    [("sgen", devices, "q_mvar")],
    cost=cost,
    buses=MONITORED,
    limits=LIMITS,
    solver="power-grid-model",
)
loop = self_tuning(plant, Box(-1.5, 1.5), x0=[0, 0, 0, 0])


def solved(q):
    net.sgen["q_mvar"] = q
    pp.runpp(net, numba=False)
    return net


best = minimize(
    lambda q: cost(q, solved(q).res_line.pl_mw.sum()),
    [0, 0, 0, 0],
    bounds=[(-1.5, 1.5)] * 4,
    constraints={"type": "ineq", "fun": lambda q: solved(q).res_bus.vm_pu[MONITORED] - LIMITS[0]},
    options={"eps": 1e-4, "ftol": 1e-8},
)
loop.signals(v=loop["plant"].v)
loop.describe("v", limits=LIMITS[0])
loop.describe("x_hat", label="injection", unit="Mvar", channels=[f"bus {i}" for i in DEVICES])
loop.describe("f", unit="MW", limits=best.fun)

run = pz.simulate(loop, T=160)
print(f"cost {run.mean('f', last=32)[0]:.5f}; the optimum is {best.fun:.5f}")
run.plot("v", "x_hat", "f").savefig("pandapower_grid.png")
loop.export("pandapower_grid-diagram.svg")
