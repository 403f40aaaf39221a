"""What a run recorded: its file, its exports and its measures."""
