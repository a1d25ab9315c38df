"""`Dispatcher`: a model's prediction, repaired until it is feasible."""
