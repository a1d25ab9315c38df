"""Scoring a power-flow model beside the methods that use no learning.

Start with `scores`. `suites` makes the test scenarios, `methods` runs and times each method on them, and
`metrics` measures the errors. `details` adds what the report's figures need.
"""
