"""Say whether a loop has settled, and if not, why and what to change."""

import textwrap
from dataclasses import dataclass, replace

from ppdzd_blocks.diagrams.diagnosis.creep import Creep, creep
from ppdzd_blocks.diagrams.diagnosis.evidence import LATE, Evidence, Found, seconds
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
from ppdzd_blocks.diagrams.diagnosis.team import in_company, is_held, team
from ppdzd_blocks.diagrams.loops.cautions import Finding, cautions
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.results.selection import end_of

__all__ = ["Diagnosis", "diagnose"]

FEWEST_ROWS, FEWEST_FRAMES = 30, 10  # a few for each tenth; a self-tuning loop moves once a frame
NEEDED = f"A verdict needs {FEWEST_ROWS} rows, and {FEWEST_FRAMES} frames if the loop tunes itself."
SHORT = Finding("incomplete", NEEDED, "Run for longer, or keep more points.")
# The kinds of a controller's alarms. A fault leaves the rest of the run nothing to say.
FAULTS, LIMITS = ("actuator", "frozen_sensor", "bad_readings"), ("infeasible", "violated")
LINE = 96  # columns of a printed verdict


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
    known = [Finding(a, b, c, d, tuple(e)) for a, b, c, d, e in run.metadata.get("findings", [])]
    if not run.metadata.get("complete", True):
        problem = f"The run stopped at {end_of(run) if run.t.size else 0:.4g} s."
        known.append(Finding("incomplete", problem, "The error that ended it says why."))
    faults, broken = ([each for each in known if each.kind in kinds] for kinds in (FAULTS, LIMITS))
    known = [each for each in known if each.kind not in (*FAULTS, *LIMITS)]
    if (run.t >= run.metadata.get("judged_from", 0)).sum() < FEWEST_ROWS:
        return _unwell([*faults, *broken, *known, SHORT])
    seen = Evidence(run)
    broken *= not seen.straddles_limits()
    frozen = None if is_held(seen) else frozen_sensor(seen)
    if any(found := [actuator(seen), *faults, frozen, bad_readings(seen)]):
        return _unwell([*found, *known, *broken, violated(seen)])
    enable = None if seen.members else seen.port("enable")
    if enable and not enable.trace.values[-1].any():
        known.append(Finding("incomplete", "The loop is held, and does not probe.", "Enable it."))
    if seen.tunes_itself and seen.span < (needed := FEWEST_FRAMES * seen.frame):
        why = f"With the learnt lag of {seconds(seen.lag)}, a verdict needs {seconds(needed)}."
        known.append(Finding("incomplete", why, "Run for longer.") if seen.lag else SHORT)
    failed = len(known) == 1 and not run.metadata.get("complete", True)  # worth diagnosing still
    slow = creep(seen) if (judged := failed or not known) and not in_company(seen) else None
    if any(found := [*known, *(_findings(seen, slow) if judged else ()), *broken]):
        return _unwell(found)
    rest = f", and the largest constraint ends at {seen.g.final.max():.2g}" if seen.g else ""
    rest += "".join(f". The run cannot tell if {seen.x.label(i)} acts" for i in seen.unheard)
    if slow:
        summary = f"The loop is tracking: {slow.finding.problem}{rest}. Either the load changes, or"
        summary += " the plant lags for longer than the loop allows for: a step test would tell."
        return Diagnosis(False, True, summary, ())
    if seen.drivers and (seen.x.late_range > seen.tolerance).any():
        names = textwrap.shorten(", ".join(seen.drivers), LINE // 2, placeholder=" ...")
        summary = f"The loop is tracking: x follows what is still changing ({names}){rest}."
        return Diagnosis(False, True, summary, ())
    moved, late = seen.x.late_range[(seen.x.late_range / seen.unit).argmax()], LATE * seen.span
    summary = f"The loop has settled{', apart from noise' * bool(seen.probes and seen.noisy)}: "
    summary += f"over the last {seconds(late)}, x stayed within {moved:.2g}{rest}."
    return Diagnosis(True, False, summary, ())


def joined(first: Finding, second: Finding) -> Finding:
    """Two findings of a kind as one. Its signal is that of the first."""
    more = second.channels if second.signal == first.signal else ()
    return replace(
        first,
        problem=f"{first.problem} {second.problem}",
        remedy=" ".join(dict.fromkeys([first.remedy, second.remedy])),
        channels=tuple(dict.fromkeys(first.channels + more)),
    )


def _unwell(found: list[Found]) -> Diagnosis:
    """The first finding of each kind, joined by any later one that names further channels."""
    first: dict[str, Finding] = {}
    for finding in filter(None, found):
        known = first.setdefault(finding.kind, finding)
        if finding.signal == known.signal and {*finding.channels} - {*known.channels}:
            first[finding.kind] = joined(known, finding)
    hopeless, over = (first.get(kind) for kind in LIMITS)
    if hopeless and over and {*over.channels} <= {*hopeless.channels}:
        del first[over.kind]
    summary = "There is no verdict." if [*first] == ["incomplete"] else "The loop has not settled."
    return Diagnosis(False, False, summary, tuple(first.values()))


def _findings(seen: Evidence, slow: Creep | None) -> list[Found]:
    """Each effect is left out where a cause that explains it was found."""
    if seen.members:
        return team(seen)
    (swing, period), silent = oscillating(seen), no_response(seen)
    effects = [hopeless] if (hopeless := infeasible(seen)) else [swing, time_scales(seen, period)]
    if not any(effects):
        cause = noise(seen) or lagging(seen)
        effects = [cause, violated(seen), ripple(seen), None if cause else moving(seen)]
    late = None if in_company(seen) else delay(seen, unwell=bool(silent) or any(effects))
    late = late or (slow.finding if slow and slow.proven else None)
    if late or silent:
        kept = ("oscillating", "time_scales", "moving") if late else ("infeasible", "violated")
        effects = [late or silent, *(f for f in effects if f and f.kind in kept)]
    return [late, *cautions(seen.wiring), *effects]
