"""Say whether a loop has settled, and if not, why and what to change."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass

import numpy as np

from ppdzd_blocks.diagrams.diagnosis import symptoms
from ppdzd_blocks.diagrams.diagnosis.delay_check import undeclared_delay
from ppdzd_blocks.diagrams.diagnosis.evidence import NOISE_KINDS, Evidence
from ppdzd_blocks.diagrams.diagnosis.motion import LATE, seconds
from ppdzd_blocks.diagrams.loops.cautions import Finding, cautions
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.results.selection import end_of

__all__ = ["Diagnosis", "diagnose"]

FEWEST_ROWS = 30
FEWEST_FRAMES = 10  # a self-tuning loop moves once a frame
LINE = 96


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found. It prints as plain words.

    Attributes:
        settled: Whether x came to rest and nothing is wrong.
        tracking: Whether x follows an input of the plant that is still changing, and nothing is
            wrong. Such a loop is healthy, though it has not settled.
        summary: The verdict, in a sentence.
        findings: What is wrong, causes before their effects.
    """

    settled: bool
    tracking: bool
    summary: str
    findings: tuple[Finding, ...]

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kind of each finding."""
        return tuple(finding.kind for finding in self.findings)

    def __repr__(self) -> str:
        lines = textwrap.wrap(self.summary, LINE)
        for finding in self.findings:
            lines += textwrap.wrap(str(finding), LINE, initial_indent="- ", subsequent_indent="  ")
        return "\n".join(lines)


def diagnose(run: Result) -> Diagnosis:
    """Whether a loop has settled by the end of a run, and if not, why and what to change.

    It reads only the result, so a loaded one will do, and it never calls the plant. It finds the
    loop's signals by the wiring, or else by the names `x`, `x_hat`, `xi`, `lambda`, `f` and `g`.
    It needs x, and skips the checks whose other signals were not recorded.

    Args:
        run: A result of a fixed-gain, decentralized, self-tuning or hand-wired loop.
    """
    if not isinstance(run, Result):
        raise TypeError(f"run is {type(run).__name__}: give the result of simulate(loop, T)")
    if run.t.size < FEWEST_ROWS:
        problem = f"The run has only {run.t.size} of the {FEWEST_ROWS} rows that a verdict needs."
        return _no_verdict(run, problem, "Run for longer, or keep more points.")
    seen = Evidence(run)
    if seen.tunes_itself and "frame" in run:
        frames = run.mean("frame")[0] * seen.end / seen.probes[0].numbers("period")[0]
        if frames < FEWEST_FRAMES - 0.5:
            problem = (
                f"The run has only {frames:.0f} of the {FEWEST_FRAMES} frames that a verdict needs."
            )
            return _no_verdict(run, problem, "Run for longer.")
    findings = _findings(seen)
    if findings:
        return Diagnosis(False, False, "The loop has not settled.", tuple(findings))
    if seen.drivers and (seen.x.late_range > seen.tolerance).any():
        names = ", ".join(part.name for part in seen.drivers[:3]) + ", ..." * (
            len(seen.drivers) > 3
        )
        summary = (
            f"The loop is tracking: x follows an input that is still changing ({names})"
            f"{_constraints(seen)}. How close it stays to the moving optimum is not judged."
        )
        return Diagnosis(False, True, summary, ())
    x = seen.x
    i = int(np.argmax(x.late_range / seen.unit))
    but = ", apart from noise" if any(p.kind in NOISE_KINDS for p in seen.wiring.parts) else ""
    summary = (
        f"The loop has settled{but}: over the last {seconds(LATE * seen.end)}, x stayed within "
        f"{x.late_range[i]:.2g}{_constraints(seen)}."
    )
    return Diagnosis(True, False, summary, ())


def _no_verdict(run: Result, problem: str, remedy: str) -> Diagnosis:
    finding = _stopped(run) or Finding("incomplete", problem, remedy)
    return Diagnosis(False, False, "There is no verdict.", (finding,))


def _stopped(run: Result) -> Finding | None:
    if run.metadata.get("complete", True):
        return None
    problem = (
        f"The run stopped at {end_of(run) if run.t.size else 0:.4g} of {run.metadata['T']:g} s."
    )
    return Finding("incomplete", problem, "The error that ended it says why.")


def _constraints(seen: Evidence) -> str:
    if seen.g is None:
        return ""
    return f", and the largest constraint ends at {seen.g.final.max():.2g}"


def _findings(seen: Evidence) -> list[Finding]:
    """Each effect is left out where a cause that explains it was found."""
    causes = cautions(seen.wiring)
    effects: list[Finding | None] = [symptoms.infeasible(seen)]
    if not effects[0]:
        effects = [*symptoms.oscillating(seen)]
        effects = effects or [symptoms.too_quick(seen)]
        if not any(effects):
            ripple = symptoms.held_off_bound(seen)
            effects = [symptoms.lost_in_noise(seen) or symptoms.moving(seen), ripple]
    if delay := undeclared_delay(seen, unwell=any(effects)):
        causes.insert(0, delay)
        effects = [f for f in effects if f and f.kind not in ("noise", "infeasible", "ripple")]
    first: dict[str, Finding] = {}
    for finding in filter(None, [_stopped(seen.run), *causes, *effects]):
        first.setdefault(finding.kind, finding)
    return list(first.values())
