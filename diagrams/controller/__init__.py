"""A loop that the user steps with ask and tell, and its checkpoints."""
