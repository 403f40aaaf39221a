"""Scope plots of a result."""
