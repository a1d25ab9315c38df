"""Fitting a model with Lightning: losses, callbacks and checkpoints."""
