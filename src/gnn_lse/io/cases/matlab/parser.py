"""MATLAB text to a syntax tree."""

import re
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from gnn_lse.io import size_limits


class SyntaxNode(NamedTuple):
    """A node of the syntax tree."""

    kind: str
    position: int  # offset in the text
    parts: tuple[Any, ...] = ()


class CodeError(Exception):
    """Code that cannot be read. The evaluator adds the position where the raiser does not know it."""

    def __init__(self, message: str, position: int | None = None) -> None:
        super().__init__(message)
        self.position = position


_SPACE = re.compile(r"(?:[^\S\n]+|\.\.\.[^\n]*\n?|[%#][^\n]*)*+")
_BLOCK_COMMENT_EDGE = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_NUMBER = re.compile(r"(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?(?!\w)")
_STRING = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_OPERATOR = re.compile(r"\|\||&&|[<>=~!]=|\.[*/^]|[-+*/^<>&|:]")
_SIGN = re.compile(r"[-+~!]")
_OUTPUTS = re.compile(r"\[((?:[\w\s,~]|\.\.\.[^\n]*+|%[^\n]*+)*+)\][ \t]*=(?!=)")
_HEADER = re.compile(r"(?:(\w+)[ \t]*=)?[ \t]*[\w.-]+[ \t]*(?:\([\w \t,~]*\))?")
# Whole lines that need no parsing; they make up nearly all of a large case.
_PLAIN_ROW = re.compile(r"((?:[-+.0-9eE \t]++|Inf|,(?![ \t]*,))*+);?[ \t]*(?:%[^\n]*)?\n")
_NAME_ROWS = re.compile(r"(?:\s*+'(?:[^'\n]|'')*+'[ \t,]*[;\n])*+")

_LEVELS = ("||", "&&", "|", "&", "< <= > >= == ~= !=", ":", "+ -", "* / .* ./", "sign", "^ .^")
_PRECEDENCE = {operator: level for level, names in enumerate(_LEVELS) for operator in names.split()}
_BLOCK_ENDS = ("end", "endif", "endfunction", "else", "elseif", "function")
_UNSUPPORTED = ("for", "parfor", "while", "do", "switch", "try", "global", "persistent", "classdef")


def without_block_comments(text: str) -> str:
    """`text` with the lines from `%{` to `%}` emptied, so that line numbers hold."""
    if "%{" not in text and "#{" not in text:
        return text
    pieces = []
    depth = 0
    start = 0
    for edge in _BLOCK_COMMENT_EDGE.finditer(text):
        if edge[1] == "{":
            if depth == 0:
                pieces.append(text[start : edge.start()])
                start = edge.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                pieces.append("\n" * text.count("\n", start, edge.end()))
                start = edge.end()
    if depth:
        raise CodeError("this block comment is never closed with '%}'", start)
    return "".join(pieces) + text[start:]


def _unquoted(string: str) -> str:
    return string[1:-1].replace(2 * string[0], string[0])


class Parser:
    """Recursive descent straight over the text, because inside brackets spaces carry meaning."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._at = 0
        self._depth = 0
        self._tokens = 0

    def program(self) -> tuple[list[str], list[SyntaxNode]]:
        """The function's output names (none for a script) and its statements."""
        outputs: list[str] = []
        self._skip_separators()
        if self._take_word("function"):
            outputs = self._outputs() or []
            header = self._match(_HEADER)
            if not header:
                raise self._unexpected()
            outputs = [header[1]] if header[1] else outputs
        body = self._block()
        if self._take_word("end", "endfunction"):
            self._skip_separators()
        if self._word() == "function":
            raise CodeError("a second function is not supported", self._at)
        if self._next():
            raise self._unexpected()
        return outputs, body

    def _next(self) -> str:
        """The next character that is no space, comment or continuation; empty at the end."""
        if space := _SPACE.match(self._text, self._at):
            self._at = space.end()
        return self._text[self._at : self._at + 1]

    def _advance(self, to: int) -> None:
        self._at = to
        self._tokens += 1
        if self._tokens > size_limits.TOKENS:
            raise CodeError(f"the code is longer than the limit of {size_limits.TOKENS:,} tokens", to)

    def _match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        self._next()
        found = pattern.match(self._text, self._at)
        if found:
            self._advance(found.end())
        return found

    def _take(self, *symbols: str) -> bool:
        taken = self._next() in symbols
        if taken:
            self._advance(self._at + 1)
        return taken

    def _word(self) -> str:
        self._next()
        found = _NAME.match(self._text, self._at)
        return found[0] if found else ""

    def _take_word(self, *words: str) -> bool:
        return self._word() in words and bool(self._match(_NAME))

    def _skip_separators(self) -> None:
        while self._take("\n", ";", ","):
            pass

    def _unexpected(self) -> CodeError:
        if not self._next():
            return CodeError("the file ends in the middle of a statement", self._at)
        rest = self._text[self._at : self._at + 30].partition("\n")[0]
        return CodeError(f"unexpected {rest!r}" if rest else "the statement is incomplete", self._at)

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > size_limits.NESTING:
            raise CodeError(f"nested deeper than the limit of {size_limits.NESTING}", self._at)
        yield
        self._depth -= 1

    def _block(self) -> list[SyntaxNode]:
        statements = []
        self._skip_separators()
        while self._next() and self._word() not in _BLOCK_ENDS:
            statements.append(self._statement())
            if self._next() not in ("", "\n", ";", ",") and self._word() not in _BLOCK_ENDS:
                raise self._unexpected()
            self._skip_separators()
        return statements

    def _statement(self) -> SyntaxNode:
        word = self._word()
        start = self._at
        if word in _UNSUPPORTED:
            raise CodeError(f"{word!r} is not supported", start)
        if self._take_word("return", "define_constants"):
            if self._take("(") and not self._take(")"):
                raise self._unexpected()
            return SyntaxNode(word, start)
        if self._take_word("if"):
            with self._nested():
                return self._conditional(start)
        if (names := self._outputs()) is not None:
            return SyntaxNode("unpack", start, (names, self._expression()))
        if not word:
            raise self._unexpected()
        target = self._operand(in_row=False)
        if not self._take("="):
            raise CodeError(f"the statement that starts with {word!r} is not an assignment", start)
        return SyntaxNode("assign", start, (target, self._expression()))

    def _outputs(self) -> list[str] | None:
        found = self._match(_OUTPUTS)
        return re.sub(r"(\.\.\.|%).*|,", " ", found[1]).split() if found else None

    def _conditional(self, start: int) -> SyntaxNode:
        branches = [(self._expression(), self._block())]
        while self._take_word("elseif"):
            branches.append((self._expression(), self._block()))
        if self._take_word("else"):
            branches.append((SyntaxNode("number", start, (1.0,)), self._block()))
        if not self._take_word("end", "endif"):
            raise CodeError("this 'if' has no 'end'", start)
        return SyntaxNode("if", start, tuple(branches))

    def _expression(self, lowest: int = 0, in_row: bool = False) -> SyntaxNode:
        """Operators of precedence `lowest` and up, as a chain to fold from the left."""
        self._next()
        start = self._at
        steps = []
        if sign := self._match(_SIGN):
            with self._nested():
                operand = self._expression(max(lowest, _PRECEDENCE["sign"]), in_row)
            first = SyntaxNode("sign", start, (sign[0], operand))
        else:
            first = self._operand(in_row)
        while operator := self._operator(lowest, in_row):
            level = _PRECEDENCE[operator]
            with self._nested():
                operands = [self._expression(level + 1, in_row)]
                if operator == ":" and self._operator(level, in_row):
                    operands.append(self._expression(level + 1, in_row))
            steps.append((operator, operands))
        return SyntaxNode("chain", start, (first, steps)) if steps else first

    def _operator(self, lowest: int, in_row: bool) -> str:
        before = self._at
        self._next()
        found = _OPERATOR.match(self._text, self._at)
        if found and _PRECEDENCE[found[0]] >= lowest:
            # [1 -2] is two values; [1 - 2] and [1-2] are one.
            tight = not self._text[found.end() : found.end() + 1].isspace()
            if not (in_row and found[0] in ("+", "-") and self._at > before and tight):
                self._advance(found.end())
                return found[0]
        self._at = before
        return ""

    def _operand(self, in_row: bool) -> SyntaxNode:
        """A value with the fields, indices and transposes that follow it."""
        base = self._primary()
        steps: list[SyntaxNode] = []
        while True:
            before = self._at
            spaced = self._next() and self._at > before
            if spaced and in_row:
                self._at = before
                break
            if self._take("("):
                with self._nested():
                    steps.append(SyntaxNode("index", before, self._arguments()))
            elif self._text.startswith(("'", ".'"), self._at):
                self._advance(self._text.index("'", self._at) + 1)
                steps.append(SyntaxNode("transpose", before))
            elif self._next() == "." and (field := _NAME.match(self._text, self._at + 1)):
                self._advance(field.end())
                steps.append(SyntaxNode("field", before, (field[0],)))
            else:
                self._at = before
                break
        return SyntaxNode("access", base.position, (base, steps)) if steps or base.kind == "name" else base

    def _arguments(self) -> tuple[SyntaxNode, ...]:
        arguments: list[SyntaxNode] = []
        while not self._take(")"):
            if arguments and not self._take(","):
                raise self._unexpected()
            arguments.append(SyntaxNode("colon", self._at) if self._take(":") else self._expression())
        return tuple(arguments)

    def _primary(self) -> SyntaxNode:
        self._next()
        start = self._at
        if number := self._match(_NUMBER):
            return SyntaxNode("number", start, (float(number[0].lower().replace("d", "e")),))
        if name := self._match(_NAME):
            return SyntaxNode("name", start, (name[0],))
        if string := self._match(_STRING):
            return SyntaxNode("string", start, (_unquoted(string[0]),))
        with self._nested():
            if self._take("["):
                return SyntaxNode("matrix", start, self._rows("]", start))
            if self._take("{"):
                return SyntaxNode("cell", start, self._rows("}", start))
            if self._take("("):
                inner = self._expression()
                if self._take(")"):
                    return inner
        raise self._unexpected()

    def _rows(self, closer: str, start: int) -> tuple[SyntaxNode, ...]:
        rows: list[SyntaxNode] = []
        count = 0
        while True:
            if closer == "}" and (names := _NAME_ROWS.match(self._text, self._at)):
                texts = tuple(_unquoted(name[0]) for name in _STRING.finditer(names[0]))
                rows.append(SyntaxNode("names", self._at, texts))
                self._at = names.end()
            count += self._plain_rows(rows, size_limits.ARRAY_VALUES - count)
            if self._take(closer):
                return tuple(rows)
            if not self._next():
                raise CodeError(f"this bracket is never closed with {closer!r}", start)
            if not self._take(";", "\n"):
                rows.append(self._row(closer))

    def _plain_rows(self, rows: list[SyntaxNode], room: int) -> int:
        """Take lines of bare numbers, as one block for each run of equal width. Returns their count."""
        block = array("d")
        width = 0
        count = 0
        while line := _PLAIN_ROW.match(self._text, self._at):
            try:
                values = array("d", map(float, line[1].replace(",", " ").split(None, room - count + 1)))
            except ValueError:
                break  # arithmetic, such as 1 - 2
            count += len(values)
            if count > room:
                raise CodeError(
                    f"more than the limit of {size_limits.ARRAY_VALUES:,} values in an array", self._at
                )
            if len(values) != width:
                if values:
                    block = array("d")
                    width = len(values)
                    rows.append(SyntaxNode("block", self._at, (block, width)))
                self._advance(self._at)
            block.extend(values)
            self._at = line.end()
        return count

    def _row(self, closer: str) -> SyntaxNode:
        start = self._at
        cells = []
        while self._next() not in ("", ";", "\n", closer):
            cells.append(self._expression(in_row=True))
            end = self._at
            if not self._take(",") and self._at == end and self._next() not in ("", ";", "\n", closer):
                raise self._unexpected()
        return SyntaxNode("row", start, tuple(cells))
