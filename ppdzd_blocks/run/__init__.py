"""Running a diagram: once, in pieces, or over many cases."""
