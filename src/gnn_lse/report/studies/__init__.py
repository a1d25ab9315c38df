"""A study's printed findings, figures and page."""
