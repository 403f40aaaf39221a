"""Hard sets: the limits that a plant's input never leaves."""
