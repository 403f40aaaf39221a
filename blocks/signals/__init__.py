"""Sources, filters, routing and noise."""
