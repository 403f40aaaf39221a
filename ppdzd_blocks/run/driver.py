"""Names that have moved to `pacing`."""

from ppdzd_blocks.run.pacing import STOP, progress_bar

__all__ = ["STOP", "progress_bar"]
