"""Loops set up for one field's problem."""
