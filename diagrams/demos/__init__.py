"""The demos that the `ppdzd` command runs."""
