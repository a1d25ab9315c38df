"""What a command says about the scenarios that it has solved.

`summaries` and `dispatch` write the lines for the terminal. `page` and `opf_page` write report.html out of
the parts in `sections`, with the sentences of `findings`, a `diagram`, and `figures` or `opf_figures`.
"""
