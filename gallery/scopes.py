"""Scopes

One run four ways: against time with the dither as a band and a zoomed inset, in the phase plane
over the hard set, as a spectrum, and overlaid with other gains. Each plot takes your own axes.
"""

import matplotlib as mpl
from matplotlib.figure import Figure

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Ball, Plant, SquareProbe
from ppdzd_blocks.diagrams import Gains, centralized


def measure(x):
    return (x[0] - 1.5) ** 2 + (x[1] - 1) ** 2, [x[1] - 0.3]


def build(k_lambda):
    gains = Gains(k_x=2, k_lambda=k_lambda, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2, washout=0.1)
    probe = SquareProbe([20, 32], amplitude=0.06)
    loop = centralized(Plant(measure, 2, 1), Ball(0, 1), probe=probe, gains=gains, x0=[-0.6, 0])
    loop.describe("x_hat", label="power", unit="MVA", channels=["active", "reactive"])
    loop.describe("g", label="reactive power less its cap", unit="MVA")
    return loop


runs = {f"multiplier rate {k}/s": pz.simulate(build(k), T=30, points="all") for k in (2, 4, 8)}
run = runs["multiplier rate 4/s"]

with mpl.rc_context({"font.size": 8, "axes.spines.top": False, "axes.spines.right": False}):
    figure = Figure(figsize=(7.2, 5.6), layout="constrained")
    (time, phase), (overlay, spectrum) = figure.subplots(
        2, 2, width_ratios=[1.3, 1], height_ratios=[1.25, 1]
    )
    run.plot("x_hat", inset=(15, 15.2), title="Time, with an inset", ax=time)
    run.plot_phase("x_hat", title="Phase plane", ax=phase)
    run.plot("g", compare=runs, window=(0, 20), title="Three runs overlaid", ax=overlay)
    run.plot_spectrum("x_hat", window=(25, 30), title="Spectrum", ax=spectrum)
    time.get_legend().set_loc((0.1, 0.15))
    phase.get_legend().set_loc((0.36, 0.15))
    figure.savefig("scopes.png", dpi=200)
build(4).export("scopes-diagram.svg")
