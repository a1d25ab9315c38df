"""Evaluates a case file's statements. There are no loops, and no calls beyond a fixed table."""

from collections import Counter
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError, suggestion
from gnn_lse.io import size_limits
from gnn_lse.io.cases.matlab import values
from gnn_lse.io.cases.matlab.parser import CodeError, Parser, SyntaxNode, without_block_comments
from gnn_lse.io.cases.matlab.values import (
    COLUMN_FUNCTIONS,
    FUNCTIONS,
    Subscript,
    matrix,
    numeric,
    scalar,
    truth,
)

_FIELD_COST = 200  # copying a struct field takes about as long as this many numbers
_MOST_ROWS_LISTED = 20


class Cell(tuple[str, ...]):
    """The texts of a cell array, such as bus names. One that code has changed is empty."""


def evaluate(text: str, source: str) -> tuple[list[str], dict[str, Any]]:
    """The names that the file's function returns, and its variables: matrices, strings and dicts."""
    try:
        text = without_block_comments(text)
        outputs, statements = Parser(text).program()
        evaluator = _Evaluator(text)
        with np.errstate(all="ignore"):
            evaluator.run(statements)
    except CodeError as error:
        stop = "" if str(error).endswith((".", "?")) else "."
        raise InputError(f"{source}, line {_line(text, error.position or 0)}: {error}{stop}") from None
    return outputs, evaluator.variables


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


class _Evaluator:
    def __init__(self, text: str) -> None:
        self.variables: dict[str, Any] = {}
        self._text = text
        self._ends: list[int] = []  # what `end` means in the subscripts being evaluated
        self._work = 0

    def run(self, statements: list[SyntaxNode]) -> bool:
        """False once a `return` is reached."""
        for statement in statements:
            try:
                if not self._statement(statement):
                    return False
            except CodeError as error:
                raise _placed(error, statement) from None
        return True

    def _statement(self, node: SyntaxNode) -> bool:
        match node.kind, node.parts:
            case "assign", (target, source):
                self._assign(target, source)
            case "unpack", (names, source):
                self._unpack(names, source)
            case "define_constants", _:
                for columns in COLUMN_FUNCTIONS.values():
                    self._spend(_FIELD_COST * len(columns))
                    self.variables |= {name: matrix(number) for name, number in columns.items()}
            case "if", branches:
                for condition, body in branches:
                    holds = truth(self._value(condition))
                    if holds.size and holds.all():
                        return self.run(body)
        return node.kind != "return"

    def _spend(self, count: int) -> None:
        self._work += count
        if self._work > size_limits.COMPUTED_VALUES:
            raise CodeError(f"the code handles more than the limit of {size_limits.COMPUTED_VALUES:,} values")

    def _counted(self, value: Any) -> Any:
        self._spend(len(value) if isinstance(value, str) else getattr(value, "size", 0))
        return value

    def _copy(self, value: Any, depth: int) -> Any:
        """Variables never share data, so indexed assignment can work in place."""
        if depth > size_limits.NESTING:
            raise CodeError(f"nested deeper than the limit of {size_limits.NESTING}")
        if isinstance(value, dict):
            self._spend(_FIELD_COST * len(value))
            return {name: self._copy(field, depth + 1) for name, field in value.items()}
        return value.copy() if isinstance(value, np.ndarray) else value

    def _assign(self, target: SyntaxNode, source: SyntaxNode) -> None:
        base, steps = target.parts
        index = steps[-1] if steps and steps[-1].kind == "index" else None
        fields = steps[:-1] if index else steps
        if any(step.kind != "field" for step in fields):
            raise CodeError("only a variable, a field or a part of a matrix can be assigned to")
        *parents, name = (node.parts[0] for node in (base, *fields))
        new = self._copy(self._value(source), len(parents))
        holder = self.variables
        for parent in parents:
            holder = holder.setdefault(parent, {})
            if not isinstance(holder, dict):
                raise CodeError(f"{parent!r} is not a struct")
        if index is None:
            holder[name] = new
        elif isinstance(holder.get(name), Cell):
            holder[name] = Cell()
        else:
            old = numeric(holder.get(name, np.empty((0, 0))))
            subscripts = self._subscripts(old, index)
            if source.kind == "matrix" and not source.parts:
                holder[name] = self._counted(values.deleted(old, subscripts))
            else:
                holder[name], touched = values.assigned(old, subscripts, numeric(new))
                self._spend(touched)

    def _unpack(self, names: list[str], source: SyntaxNode) -> None:
        is_named = source.kind == "access" and source.parts[0].kind == "name"
        function = source.parts[0].parts[0] if is_named else None
        if function in self.variables:
            results = []
        elif function in COLUMN_FUNCTIONS:
            results = list(COLUMN_FUNCTIONS[function].values())
        else:
            value = self._value(source)
            results = list(numeric(value).flat) if function == "size" else []
        if len(names) > len(results):
            raise CodeError(f"the right-hand side does not give {len(names)} results")
        self.variables |= {name: matrix(result) for name, result in zip(names, results, strict=False)}

    def _value(self, node: SyntaxNode) -> Any:
        try:
            return self._counted(self._computed(node))
        except CodeError as error:
            raise _placed(error, node) from None

    def _computed(self, node: SyntaxNode) -> Any:
        match node.kind, node.parts:
            case "number", (number,):
                return matrix(number)
            case "string", (string,):
                return string
            case "block", (numbers, width):
                return np.frombuffer(numbers).reshape(-1, width)
            case "row", cells:
                return self._joined(cells, axis=1)
            case "matrix", rows:
                return self._joined(rows, axis=0)
            case "cell", rows:
                table = [[self._value(item) for item in row.parts] for row in rows if row.kind == "row"]
                # Of several rows, the first column has the names, and the others a type or a fuel.
                firsts = (values[0] for values in table)
                items = [
                    item for row in rows for item in ([next(firsts)] if row.kind == "row" else row.parts)
                ]
                items = table[0] if len(table) == len(items) == 1 else items
                return Cell(item if isinstance(item, str) else "" for item in items)
            case "sign", (sign, operand):
                value = numeric(self._value(operand))
                return ~truth(value) if sign in "~!" else value * (-1.0 if sign == "-" else 1.0)
            case "chain", (first, steps):
                value = self._value(first)
                for operator, operands in steps:
                    value = self._counted(self._operate(numeric(value), operator, operands))
                return value
            case "access", (base, steps):
                return self._access(base, steps)
        raise CodeError("':' alone is only valid as a subscript")

    def _operate(self, left: Array, operator: str, operands: list[SyntaxNode]) -> Array:
        if operator == ":":
            *step, last = (scalar(self._value(operand)) for operand in operands)
            return values.span(scalar(left), step[0] if step else 1.0, last)
        if operator in ("&&", "||"):
            if bool(scalar(truth(left))) != (operator == "||"):
                left = matrix(scalar(self._value(operands[0])))
            return truth(left)
        return values.binary(operator, left, numeric(self._value(operands[0])))

    def _access(self, base: SyntaxNode, steps: list[SyntaxNode]) -> Any:
        name = base.parts[0] if base.kind == "name" else None
        if name is None:
            value = self._value(base)
        elif name == "end" and self._ends:
            value = matrix(self._ends[-1])
        elif name in self.variables:
            value = self.variables[name]
        elif steps and steps[0].kind == "index":
            value = self._call(name, steps[0].parts)
            steps = steps[1:]
        else:
            value = self._call(name, ())
        for step in steps:
            if step.kind == "index":
                value = self._counted(values.indexed(value, self._subscripts(numeric(value), step)))
            elif step.kind == "transpose":
                value = value if isinstance(value, Cell) else numeric(value).T
            elif isinstance(value, dict) and step.parts[0] in value:
                value = value[step.parts[0]]
            else:
                raise CodeError(f"there is no field {step.parts[0]!r}")
        return value

    def _call(self, name: str, arguments: tuple[SyntaxNode, ...]) -> Any:
        if name not in FUNCTIONS:
            is_column = any(name in columns for columns in COLUMN_FUNCTIONS.values())
            hint = " Call define_constants first." if is_column else suggestion(name, self.variables)
            raise CodeError(f"{name!r} is not a variable or a supported function.{hint}")
        given = [numeric(self._value(argument)) for argument in arguments]
        try:
            return self._counted(FUNCTIONS[name](*given))
        except TypeError:
            raise CodeError(f"{name} with {len(given)} arguments is not supported") from None

    def _subscripts(self, value: Array, index: SyntaxNode) -> list[Subscript]:
        subscripts = []
        for argument, extent in zip(index.parts, values.extents_for(value, len(index.parts)), strict=True):
            self._ends.append(extent)
            subscripts.append(None if argument.kind == "colon" else numeric(self._value(argument)))
            self._ends.pop()
        return subscripts

    def _joined(self, nodes: tuple[SyntaxNode, ...], axis: int) -> Any:
        parts = [(node, self._value(node)) for node in nodes]
        if parts and all(isinstance(part, str) for _, part in parts):
            return (
                "".join(part for _, part in parts)
                if axis or len(parts) == 1
                else Cell(part for _, part in parts)
            )
        if any(isinstance(part, Cell) for _, part in parts):
            return Cell()
        parts = [(node, part) for node, part in parts if numeric(part).size]
        if not parts:
            return np.empty((0, 0))
        values.check_size(sum(part.size for _, part in parts))
        if len({part.shape[1 - axis] for _, part in parts}) > 1:
            raise CodeError("the parts of this row differ in height") if axis else self._ragged(parts)
        return np.concatenate([part for _, part in parts], axis=axis)

    def _ragged(self, parts: list[tuple[SyntaxNode, Array]]) -> CodeError:
        """Names the rows whose length is not the usual one."""
        widths: Counter[int] = Counter()
        for _, part in parts:
            widths[part.shape[1]] += len(part)
        usual = max(widths, key=lambda width: (widths[width], width))
        odd = [(node.position, part) for node, part in parts if part.shape[1] != usual]
        listed = "; ".join(
            f"{'the row on line' if len(part) == 1 else f'each of {len(part)} rows from line'} "
            f"{_line(self._text, position)} has {part.shape[1]}"
            for position, part in odd[:_MOST_ROWS_LISTED]
        )
        more = "; and more" if len(odd) > _MOST_ROWS_LISTED else ""
        return CodeError(f"rows of this matrix have {usual} values, but {listed}{more}", odd[0][0])


def _placed(error: CodeError, node: SyntaxNode) -> CodeError:
    if error.position is None:
        error.position = node.position
    return error
