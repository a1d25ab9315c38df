"""The plain subset of MATLAB that MATPOWER case files use: parsed and evaluated, never executed."""
