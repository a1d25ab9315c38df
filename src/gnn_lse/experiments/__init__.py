"""Hydra jobs: settings, resuming, scoring and tracking."""
