"""The `gnn-lse` command. A subcommand is imported only when it runs, so help is immediate."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from gnn_lse import __version__
from gnn_lse.errors import GridWarning, InputError, suggestion
from gnn_lse.memory import tune_own_process

_ABOUT = """Physics-informed graph networks, on a fast checked solver for AC power flow
and optimal power flow."""
_COMMANDS = {
    "solve": "find the voltages and flows of a grid, or of each of its scenarios",
    "contingency": "take out each branch or unit, and rank the violations",
    "opf": "find the least-cost dispatch and its prices, or why there is none",
    "dispatch": "find a feasible, nearly optimal dispatch sooner, by a trained model",
    "generate": "make a data set of solved power flows or optimal power flows",
    "train": "train and evaluate a model, or a sweep of them",
    "evaluate": "evaluate a trained model again",
    "report": "compare runs in an HTML page",
}


def main(argv: list[str] | None = None) -> int:
    """Run a subcommand. Exit status: 0 done, 1 some scenario not solved, 2 bad input."""
    arguments = sys.argv[1:] if argv is None else argv
    if argv is None:
        tune_own_process()
    if arguments[:1] == ["-sc"] and "COMP_LINE" in os.environ:
        return _complete(arguments)
    if not arguments or arguments[0].startswith("-"):
        parser = _parser()
        parser.parse_args(arguments[:1])
        parser.print_help(sys.stderr)
        return 2
    command, *rest = arguments
    try:
        if command not in _COMMANDS:
            known = ", ".join(_COMMANDS)
            raise InputError(f"{command!r} is not a command ({known}).{suggestion(command, _COMMANDS)}")
        with _plain_warnings():
            return int(import_module(f"gnn_lse.cli.{command}").main(rest))
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except MemoryError as error:
        print(f"error: not enough memory. {error}".strip(), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130


def _complete(query: list[str]) -> int:
    """Answer the shell hook of `gnn-lse train -sc install=SHELL`, which knows nothing of subcommands."""
    program, *words = re.split(r"\s+", os.environ["COMP_LINE"].lstrip(), maxsplit=2)
    if len(words) < 2:
        print("\n".join(_COMMANDS))
    elif words[0] in ("generate", "train", "evaluate"):
        os.environ["COMP_LINE"] = f"{program} {words[1]}"
        return main([words[0], *query])
    return 0


def _parser() -> argparse.ArgumentParser:
    commands = "\n".join(f"  {name:<13}{summary}" for name, summary in _COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="gnn-lse",
        usage="gnn-lse COMMAND ...",
        description=f"{_ABOUT}\n\ncommands:\n{commands}",
        epilog="`gnn-lse COMMAND --help` describes a command.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"gnn-lse {__version__}")
    return parser


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show warnings about the user's grid without the source line that raised them."""
    usual = warnings.formatwarning

    def plain(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> str:
        if issubclass(category, GridWarning):
            return f"warning: {message}\n"
        return usual(message, category, *args, **kwargs)

    warnings.formatwarning = plain
    try:
        yield
    finally:
        warnings.formatwarning = usual
