"""A table's labels read as times. No other part of the project reads a date or a clock.

Start with `table`, the way in. `reading` gives each row its time, from `columns` (what a column's name says),
`stamps` (dates and clocks in a cell), `numbered` (columns such as Year or Period) and `zones`. From those
times, `lengths` finds how long each row lasts, and `matching` pairs the rows of two files. `shown` spells a
label for a report. Throughout, a time is a number of seconds since 1970, and a clock's time ignores its zone.
"""
