"""Power networks as plants."""
