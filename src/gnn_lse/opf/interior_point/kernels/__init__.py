"""The interior-point method. A lane is a scenario, and takes the next one as soon as its own has ended."""
