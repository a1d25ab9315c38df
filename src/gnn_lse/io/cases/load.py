"""One way in for every kind of case."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from gnn_lse.errors import InputError, suggestion
from gnn_lse.grid.bundled import BUNDLED_NAMES, bundled_grid
from gnn_lse.grid.grid import Grid
from gnn_lse.io import size_limits
from gnn_lse.io.datasets.opening import is_stored_set, open_stored_set
from gnn_lse.io.text import case_text, require_file


def load_case(case: str | PathLike[str] | Mapping[str, Any]) -> Grid:
    """Load and validate a grid.

    `case` is a bundled grid's name, a PYPOWER dict, a pandapower net, or the path of a MATPOWER `.m`
    or `.mat` file, a PSS/E `.raw` file, a pandapower or PowerModels `.json` file, or a stored data set:
    a folder of `gnn-lse generate`, gridfm-datakit or PGLearn, or files of OPFData or GridSFM. Anything in it
    that is not applied, and would change the answer, raises `InputError` or warns with `GridWarning`.
    """
    if any(kind.__name__ == "pandapowerNet" for kind in type(case).__mro__):
        from gnn_lse.io.cases.pandapower.document import document_of
        from gnn_lse.io.cases.pandapower.reader import read_pandapower

        name = str(getattr(case, "name", None) or "net")
        return Grid(read_pandapower(document_of(case), name), name)
    if isinstance(case, Mapping):
        return Grid(case)
    if not isinstance(case, str | PathLike):
        raise InputError(f"A case is a name, a path or a PYPOWER dict, not {type(case).__name__}.")
    if isinstance(case, str) and case.lower() in BUNDLED_NAMES:
        return bundled_grid(case.lower())
    path = Path(case)
    if str(path) == path.stem and not path.is_dir():
        raise InputError(
            f"{case}: neither a bundled grid ({', '.join(BUNDLED_NAMES)}) nor a case file with its extension."
            + suggestion(path.stem.replace("case", "ieee"), BUNDLED_NAMES)
        )
    is_misnamed_folder = path.is_dir() and path.suffix.lower() in (".m", ".mat", ".raw", ".json")
    if is_stored_set(path) and not is_misnamed_folder:
        return open_stored_set(path).grid
    require_file(path)
    if path.stat().st_size > size_limits.CASE_BYTES:
        raise InputError(
            f"{path}: larger than the limit of {size_limits.CASE_BYTES // 2**20} MB for a case file."
        )
    tables = _read(path)
    try:
        return Grid(tables, path.stem)
    except InputError as error:
        raise InputError(f"{path}{str(error).removeprefix(path.stem)}") from None


def case_name(case: str | Path) -> str:
    """Return the name that `load_case` gives the grid of a case file or of a stored data set."""
    path = Path(case)
    return open_stored_set(path).name if is_stored_set(path) else path.stem


def _read(path: Path) -> Mapping[str, Any]:
    # Readers are imported on use: most runs need none, or one.
    match path.suffix.lower():
        case ".m" | ".mat" as suffix:
            from gnn_lse.io.cases.matpower import read_m, read_mat

            return read_m(path) if suffix == ".m" else read_mat(path)
        case ".raw":
            from gnn_lse.io.cases.raw.reader import read_raw

            return read_raw(case_text(path), str(path))
        case ".json":
            return _read_json(path)
    raise InputError(f"{path}: a case file ends in .m, .mat, .raw or .json.")


def _unwrapped(entry: dict[str, Any]) -> Any:
    """pandapower's encoder wraps NumPy's arrays and numbers, as in a PYPOWER dict that it saves."""
    return entry["_object"] if entry.get("_module") == "numpy" and "_object" in entry else entry


def _read_json(path: Path) -> Mapping[str, Any]:
    try:
        document = json.loads(case_text(path), object_hook=_unwrapped)
    except RecursionError:
        raise InputError(f"{path}: nested too deeply to be a case.") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON: {error}.") from None
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        from gnn_lse.io.cases.pandapower.reader import read_pandapower

        return read_pandapower(document, str(path))
    if isinstance(document, dict) and isinstance(document.get("branch", document.get("nw")), dict):
        from gnn_lse.io.cases.powermodels import read_powermodels

        return read_powermodels(document, str(path))
    if isinstance(document, dict) and isinstance(document.get("bus"), list):
        return document
    raise InputError(f"{path}: this JSON is not a pandapower net, PowerModels data or a PYPOWER dict.")
