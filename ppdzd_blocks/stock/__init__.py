"""Compiled forms of bdsim's own blocks, and the callback for the rest."""
