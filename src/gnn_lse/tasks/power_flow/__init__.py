"""The power_flow package."""
