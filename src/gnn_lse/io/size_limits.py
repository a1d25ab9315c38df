"""Sizes past which a file is refused. MATPOWER's 82,000-bus case uses under a fifth of those for cases."""

CASE_BYTES = 256 * 2**20  # a case file, also once decompressed
ARRAY_VALUES = 20_000_000  # one array of a case file
NESTING = 40  # brackets, `if` blocks and struct fields in a .m file
TOKENS = 1_000_000  # code in a .m file; rows of plain numbers or names do not count
COMPUTED_VALUES = 200_000_000  # all the values that the code in a .m file handles

TABLE_LINE_CHARACTERS = 16 * 2**20  # one line of a CSV table
TABLE_COLUMNS = 1_000_000  # about twice what every quantity of every element of that case needs
WORKBOOK_ROWS = 2**20  # as in Excel
WORKBOOK_BYTES = 2 * 2**30  # an xlsx table once decompressed
