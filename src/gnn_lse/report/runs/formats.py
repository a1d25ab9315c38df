"""A table of text, written as Markdown or LaTeX. Names come from users, so every cell is escaped."""

import re
from dataclasses import dataclass, field

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "[": "{[}",  # after \\, a bare bracket opens an argument
    "\n": " ",
} | {character: "\\" + character for character in "&%$#_{}"}


@dataclass(frozen=True)
class ReportTable:
    """A table of the report, with its cells already written as text."""

    name: str  # of its files
    title: str
    header: list[str]
    blocks: list[list[list[str]]]  # rows, in blocks with a rule between them
    labels: int  # how many leading columns are names, not numbers
    notes: list[str] = field(default_factory=list)


def markdown(table: ReportTable) -> str:
    """Return `table` in Markdown."""

    def escape(text: str) -> str:
        # An underscore inside a word, and < before a digit, have no meaning in Markdown.
        special = r"[\\`*\[\]|&$~]|<(?!\d)|(?<![^\W_])_|_(?![^\W_])"
        return re.sub(special, r"\\\g<0>", " ".join(text.split()))

    def line(cells: list[str]) -> str:
        return "| " + " | ".join(map(escape, cells)) + " |"

    rule = "|" + "---|" * table.labels + "--:|" * (len(table.header) - table.labels)
    rows = [line(row) for block in table.blocks for row in block]
    parts = [f"### {escape(table.title)}", "\n".join([line(table.header), rule, *rows])]
    return "\n\n".join([*parts, *map(escape, table.notes)]) + "\n"


def latex(table: ReportTable) -> str:
    """Return `table` as a LaTeX table with booktabs rules."""

    def escape(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in text)

    def line(cells: list[str]) -> str:
        return " & ".join(map(escape, cells)) + r" \\"

    lines = [
        r"% Needs \usepackage{booktabs,graphicx}",
        r"\begin{table}",
        rf"\caption{{{escape(' '.join([table.title + '.', *table.notes]))}}}",
        r"\resizebox{\linewidth}{!}{%",
        rf"\begin{{tabular}}{{{'l' * table.labels}{'r' * (len(table.header) - table.labels)}}}",
        r"\toprule",
        line(table.header),
    ]
    for block in table.blocks:
        lines += [r"\midrule", *map(line, block)]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}}", r"\end{table}"]) + "\n"
