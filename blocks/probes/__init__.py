"""Probes, and the choice of their frequencies and channels."""
