"""Time things side by side."""

import time


def best_of(jobs, rounds=7):
    """The least seconds per unit for each of {name: (function, units)}.

    Each is called once to warm up. Then they take turns, so that a busy spell hits them all.
    """
    from ppdzd_blocks.engine.jit.linking import optimise_all

    times = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        optimise_all()  # or a thread would be doing it during the next round
        for name, (function, units) in jobs.items():
            start = time.perf_counter()
            function()
            times[name].append((time.perf_counter() - start) / units)
    return {name: min(seconds[1:]) for name, seconds in times.items()}


def table(heading, rows):
    """A Markdown table with its numbers to the right."""
    lines = [heading, ["---"] + ["---:"] * (len(heading) - 1), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
