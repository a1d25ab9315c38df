"""The dispatch package."""
