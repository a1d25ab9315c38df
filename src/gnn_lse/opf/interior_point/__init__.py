"""`OPF`: the checked optimum, by a compiled interior-point method."""
