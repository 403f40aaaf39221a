"""The blocks that control: the paper's, and the PID."""
