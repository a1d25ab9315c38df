"""From solved voltages to flows, units' output, tables and gradients."""
