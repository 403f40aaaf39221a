"""Tune a PID controller on a repeated step response

The plant is a subsystem that holds a whole experiment: a PID loop around a slow process with a dead
time, the integral of its error, and its highest output. `reset` starts it again every 20 s. The
self-tuning loop sets the three gains, and finds those with the least error that overshoot by at
most 2%. No Python function is called during the run.
"""

from matplotlib.figure import Figure

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import PID, Box, Delay, MinMax, Select, UnitDelay
from ppdzd_blocks.diagrams import self_tuning

TRIAL, DT, START = 20, 0.02, [0.5, 0.3, 0.1]

trial = pz.Diagram("step response")
gains = trial.input("x", width=3)
pid = trial.add(PID(N=10, limits=(0, 3)), "pid")
y = pid >> trial.add(Delay(0.5, x0=0), "dead time") >> trial.LTI_SISO(1, [2, 3, 1], name="y")
error = trial.CONSTANT(1) - y
kp, ki, kd = (gains >> trial.add(Select(i)) for i in range(3))
trial.wire(pid, u=error, kp=kp, ki=ki, kd=kd)
peak = trial.add(MinMax("max", 2), "peak")
trial.wire(peak, u0=y, u1=peak >> trial.add(UnitDelay(DT), "so far"))
trial.output("f", error >> trial.ABS() >> trial.INTEGRATOR(name="error area"))
trial.output("g", peak - 1.02)

loop = self_tuning(trial, Box(0, [6, 3, 4]), x0=START, period=TRIAL)
loop.wire("plant", reset=loop.WAVEFORM("square", freq=1 / TRIAL))
loop.describe("x", label="gains", channels=["kp", "ki", "kd"])
run = pz.simulate(loop, T=1000 * TRIAL, dt=DT)

figure = Figure(figsize=(7, 3), dpi=300, layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(run.t / TRIAL, run["x"], label=["kp", "ki", "kd"])
left.set(xlabel="step responses", ylabel="gain")
for name, x in (("at the start", START), ("tuned", run["x"][-1])):
    once = pz.Diagram()
    once.CONSTANT(x) >> once.add(trial, "trial").x
    step = pz.simulate(once, T=TRIAL, dt=DT, record=["trial.y", "trial.f"])
    right.plot(step.t, step["trial.y"], label=f"{name}: error {step['trial.f'][-1, 0]:.2f}")
right.axhline(1.02, color="grey", linestyle="--", linewidth=0.8)
right.set(xlabel="time (s)", ylabel="y")
for ax in (left, right):
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right", ncols=3 if ax is left else 1, columnspacing=1)
figure.savefig("pid_tuning.png")
trial.export("pid_tuning-diagram.svg")
