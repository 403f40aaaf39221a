"""Kernels' Python source as C99, with the meaning that it has in the engine.

unit -> function -> statements -> expressions -> operators, library, elementwise -> values
"""
