"""Placing a sketch's parts and routing its wires."""
