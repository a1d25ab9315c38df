"""The work behind `solve` and `contingency`: stream scenarios, solve, write and summarise."""
