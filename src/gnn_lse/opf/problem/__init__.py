"""What is to be optimised: a grid's structure, each scenario's data, and the constraints."""
