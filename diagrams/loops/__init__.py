"""The wiring of the ready-made loops."""
