"""Running in bdsim's interpreter, and our blocks inside plain bdsim."""
