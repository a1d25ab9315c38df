"""From a scenario to its features, and from a prediction to a start."""
