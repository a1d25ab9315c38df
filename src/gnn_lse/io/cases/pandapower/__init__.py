"""pandapower nets, read without pandapower."""
