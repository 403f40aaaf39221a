"""Verdicts on a run: whether it has settled, and if not, why."""
