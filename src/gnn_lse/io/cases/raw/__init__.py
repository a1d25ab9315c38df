"""PSS/E RAW files.

Start with `reader`. `sections` splits the file into its records, and `converters` models its DC lines.
"""
