"""One HTML file in which to explore a diagram and a run of it."""
