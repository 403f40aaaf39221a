"""One check for each kind of finding. Each takes the evidence, and gives a finding or None."""
