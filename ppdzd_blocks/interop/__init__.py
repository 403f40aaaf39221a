"""Everything that depends on bdsim's internals."""
