"""What the `Optimizer` knows of the plant: its models, their noise and drift, a known cost."""
