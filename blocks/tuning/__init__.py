"""The blocks of `self_tuning`."""
