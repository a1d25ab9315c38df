"""The opf package."""
