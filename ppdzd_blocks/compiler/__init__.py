"""From a diagram to plain data: netlist, widths, schedule, memory layout and calls."""
