"""A learned start for the exact optimiser: what its models read, what they predict, and running them."""
