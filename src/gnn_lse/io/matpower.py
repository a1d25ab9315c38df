"""MATPOWER case files, as PYPOWER dicts."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gnn_lse.errors import InputError
from gnn_lse.io.matlab.evaluator import evaluate
from gnn_lse.io.text import case_text


def read_m(path: Path) -> Mapping[str, Any]:
    outputs, variables = evaluate(case_text(path), str(path))
    if len(outputs) == 1:
        if not isinstance(variables.get(outputs[0]), dict):
            raise InputError(f"{path}: not a MATPOWER case: it does not return a struct {outputs[0]!r}.")
        return variables[outputs[0]]
    if len(outputs) >= 4:  # format version 1 returns the tables one by one
        names = zip(("baseMVA", "bus", "gen", "branch"), outputs, strict=False)
        return {key: variables[name] for key, name in names if name in variables}
    return _case_among(variables, path)


def _case_among(variables: Mapping[str, Any], path: Path) -> Mapping[str, Any]:
    """The struct `mpc`, else the only struct with a bus table, else tables that stand alone."""
    cases = [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path}: it holds several cases ({', '.join(cases)}); name the one to solve 'mpc'.")
    return variables["mpc" if "mpc" in cases else cases[0]] if cases else variables
