"""Say whether a loop has settled, and if not, why and what to change."""

import textwrap
from dataclasses import dataclass

from ppdzd_blocks.diagrams.diagnosis.evidence import LATE, Evidence, seconds
from ppdzd_blocks.diagrams.diagnosis.findings.actuator import actuator
from ppdzd_blocks.diagrams.diagnosis.findings.bad_readings import bad_readings
from ppdzd_blocks.diagrams.diagnosis.findings.delay import delay
from ppdzd_blocks.diagrams.diagnosis.findings.frozen_sensor import frozen_sensor
from ppdzd_blocks.diagrams.diagnosis.findings.infeasible import infeasible
from ppdzd_blocks.diagrams.diagnosis.findings.lagging import lagging
from ppdzd_blocks.diagrams.diagnosis.findings.moving import moving
from ppdzd_blocks.diagrams.diagnosis.findings.no_response import no_response
from ppdzd_blocks.diagrams.diagnosis.findings.noise import noise
from ppdzd_blocks.diagrams.diagnosis.findings.oscillating import oscillating
from ppdzd_blocks.diagrams.diagnosis.findings.ripple import ripple
from ppdzd_blocks.diagrams.diagnosis.findings.time_scales import time_scales
from ppdzd_blocks.diagrams.diagnosis.findings.violated import violated
from ppdzd_blocks.diagrams.loops.cautions import Finding, cautions
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.results.selection import end_of

__all__ = ["Diagnosis", "diagnose"]

FEWEST_ROWS, FEWEST_FRAMES = 30, 10  # a few for each tenth; a self-tuning loop moves once a frame
LINE = 96


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found. It prints as plain words.

    Attributes:
        settled: Whether x came to rest and nothing is wrong.
        tracking: Whether x follows a problem that is still changing, and nothing is wrong.
            Such a loop is healthy, though it has not settled.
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
        run: A result of any loop, wired by hand or not, or a controller's `history()`.
    """
    if not isinstance(run, Result):
        raise TypeError(f"run is {type(run).__name__}: give the result of simulate(loop, T)")
    stopped = []
    if not run.metadata.get("complete", True):
        problem = f"The run stopped at {end_of(run) if run.t.size else 0:.4g} s."
        stopped = [Finding("incomplete", problem, "The error that ended it says why.")]
    if (rows := (run.t >= run.metadata.get("judged_from", 0)).sum()) < FEWEST_ROWS:
        problem = f"The run has only {rows} of the {FEWEST_ROWS} rows that a verdict needs."
        return _no_verdict(stopped, problem, "Run for longer, or keep more points.")
    seen = Evidence(run)
    faults = [*filter(None, (actuator(seen), frozen_sensor(seen), bad_readings(seen)))]
    if not faults and (enable := seen.port("enable")) and not enable.trace.values[-1].any():
        return _no_verdict(stopped, "The loop is on hold, and does not probe.", "Resume it.")
    if not faults and seen.tunes_itself and (frames := seen.span / seen.frame) < FEWEST_FRAMES:
        problem = (
            f"The run has only {frames // 1:g} of the {FEWEST_FRAMES} frames that a verdict needs."
        )
        return _no_verdict(stopped, problem, "Run for longer.")
    first: dict[str, Finding] = {}
    for finding in filter(
        None, [*stopped, *([*faults, violated(seen)] if faults else _findings(seen))]
    ):
        first.setdefault(finding.kind, finding)
    if first:
        return Diagnosis(False, False, "The loop has not settled.", tuple(first.values()))
    limits = f", and the largest constraint ends at {seen.g.final.max():.2g}" if seen.g else ""
    if seen.drivers and (seen.x.late_range > seen.tolerance).any():
        names = ", ".join([*seen.drivers[:3], *["..."][: len(seen.drivers) > 3]])
        summary = f"The loop is tracking: x follows what is still changing ({names}){limits}."
        return Diagnosis(False, True, summary, ())
    moved = seen.x.late_range[(seen.x.late_range / seen.unit).argmax()]
    summary = (
        f"The loop has settled{', apart from noise' * bool(seen.probes and seen.noisy)}: over the "
        f"last {seconds(LATE * seen.span)}, x stayed within {moved:.2g}{limits}."
    )
    return Diagnosis(True, False, summary, ())


def _no_verdict(stopped: list[Finding], problem: str, remedy: str) -> Diagnosis:
    findings = tuple(stopped) or (Finding("incomplete", problem, remedy),)
    return Diagnosis(False, False, "There is no verdict.", findings)


def _findings(seen: Evidence) -> list[Finding | None]:
    """Each effect is left out where a cause that explains it was found."""
    effects = [infeasible(seen)]
    effects = effects if any(effects) else [oscillating(seen), time_scales(seen)]
    if not any(effects):
        effects = [noise(seen) or lagging(seen), violated(seen), ripple(seen)]
        effects.insert(2, None if effects[0] else moving(seen))
    silent = no_response(seen)
    if late := delay(seen, unwell=any([silent, *effects])):
        effects = [
            f
            for f in effects
            if f and f.kind not in ("noise", "infeasible", "ripple", "violated", "lagging")
        ]
    elif silent:
        effects = [silent, *(f for f in effects if f and f.kind in ("infeasible", "violated"))]
    return [late, *cautions(seen.wiring), *effects]
