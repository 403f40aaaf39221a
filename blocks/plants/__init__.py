"""Plants made from functions, dynamics and other tools' systems."""
