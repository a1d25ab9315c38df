"""Tables, figures and pages for people to read.

`runs` reports on training runs, and `studies` on the scenarios that a command has solved. Both draw with
`drawing`, and fill their pages through `templates`.
"""
