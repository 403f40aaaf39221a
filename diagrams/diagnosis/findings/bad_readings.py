"""Many readings were missing or wild."""

from ppdzd_blocks.diagrams.diagnosis.evidence import Evidence, Found, worst_first

MANY_MISSING = 0.2  # of the time: the loops ride out fewer gaps
NONE_LATELY = 40  # rows at the end without a reading
MANY_WILD, FEWEST_WILD = 0.01, 10  # of the rows, and in all: a few may be real jumps of the plant


def bad_readings(seen: Evidence) -> Found:
    if valid := seen.port("valid"):
        missing = 1 - valid.local.mean(axis=0).min()
        gone = not valid.trace.high[-NONE_LATELY:].any()
        if gone or missing > MANY_MISSING:
            problem = f"Readings are missing: {missing:.0%} of them{', and all the latest' * gone}."
            remedy = "Check the sensors and their link, and whether some inputs trip the plant."
            return valid.blame([0], "bad_readings", problem, remedy)
    if not (y := seen.readings):
        return None
    rows, count = len(y.t[y.rows()]), y.wild[y.rows()].sum(axis=0)
    if not (faulty := worst_first(count >= max(MANY_WILD * rows, FEWEST_WILD), count)):
        return None
    problem = (
        f"Many readings were wild: {y.label(faulty[0])} jumped far outside its range and back in "
        f"{count[faulty[0]]:,} of {rows:,} rows."
    )
    remedy = "Mend the sensor, or mark its fault codes as missing: tell None, or set valid to 0."
    return y.blame(faulty, "bad_readings", problem, remedy)
