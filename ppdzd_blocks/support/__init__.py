"""Errors, checks of arguments, atomic files and the version."""
