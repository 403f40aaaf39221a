"""What stands on top of a page: the diagnosis, and where the run and the diagram differ."""

from __future__ import annotations

import json
from typing import Any

import networkx as nx

from ppdzd_blocks.results.result import Result

_MOST_NAMED = 5


def diagnosis(run: Result, loop_signals: list[str]) -> dict[str, Any] | None:
    """The verdict on a run, unless no block of it steers a plant to an optimum.

    A finding that blames no recorded signal leads to `loop_signals`.
    """
    from ppdzd_blocks.diagrams.diagnosis.verdict import diagnose

    roles = {block.get("role") for block in run.metadata.get("blocks", {}).values()}
    if "actuator" not in roles and "x_hat" not in run:
        return None
    try:
        verdict = diagnose(run)
    except ValueError as error:
        return {"healthy": False, "summary": f"There is no verdict: {error}.", "findings": []}
    findings = [
        {
            "problem": finding.problem,
            "remedy": finding.remedy,
            "signals": [finding.signal] if finding.signal in run else loop_signals,
            "channels": [int(i) for i in finding.channels] if finding.signal in run else [],
        }
        for finding in verdict.findings
    ]
    healthy = (verdict.settled or verdict.tracking) and not findings
    return {"healthy": healthy, "summary": verdict.summary, "findings": findings}


def mismatch(graph: nx.MultiDiGraph, run: Result) -> str:
    """A sentence on the blocks that are not as they were in the run, if there are any."""
    then = run.metadata.get("blocks", {})
    changed = [
        name
        for name, node in graph.nodes(data=True)
        if then and node["named"] and not _is_as(node, then.get(name))
    ]
    if not changed:
        return ""
    more = f" and {len(changed) - _MOST_NAMED} more" * (len(changed) > _MOST_NAMED)
    return (
        f"The diagram differs from the one that was run, in {', '.join(changed[:_MOST_NAMED])}"
        f"{more}. The parameters here are the diagram's, and the signals are the run's."
    )


def _is_as(node: dict[str, Any], then: dict[str, Any] | None) -> bool:
    if then is None:
        return node["kind"].upper() == "SUBSYSTEM"  # bdsim's, of which only the contents run
    now, before = json.loads(json.dumps([node["parameters"], then["parameters"]], default=str))
    return node["kind"] == then["kind"] and all(now[k] == before[k] for k in now.keys() & before)
