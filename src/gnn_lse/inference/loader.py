"""The checks that a model file passes before any tool uses it: of its kind, grid, settings and arrays.

The kernels check no bounds, so an array of the wrong shape must never reach one.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.inference.model_kinds import ModelKind, model_kind_of
from gnn_lse.io.model_file import ModelFile

Shapes = dict[str, tuple[int, ...]]  # each array's name and shape
_LONGEST_CAUSE = 300  # characters of torch's message, which lists every array that does not fit
_WEIGHT_PREFIX = "weights."  # torch's prefix for the entries of a model's `weights`


def is_layer_size(value: object) -> bool:
    """Whether `value` is an int of at least 1. A bool is not."""
    return type(value) is int and value >= 1


class ModelLoader:
    """Checks a model file for one tool. Each check raises an `InputError` that names the file.

    The kind is checked at once. Then call `require_grid`, unless the weights serve any grid, and
    `read_arrays`.

    Args:
        stored: The file's contents.
        path: Where they were read from, for messages.
        kind: The kind of model that the tool needs.
    """

    def __init__(self, stored: ModelFile, path: Path, kind: ModelKind) -> None:
        found = model_kind_of(stored.architecture)
        if found != kind:
            raise InputError(f"{path}: {kind.wrong_kind.format(found=found.description)}")
        self._stored = stored
        self._path = path
        self._kind = kind

    def require_grid(self, grid_name: str, digests: Collection[str]) -> None:
        """Refuse the model unless it was saved with one of `digests`, which identify the grid `grid_name`."""
        provenance = self._stored.provenance
        if provenance.get("network") not in list(digests):
            raise InputError(
                f"{self._path}: this model was trained for another grid ({provenance.get('case')}); "
                + self._kind.wrong_grid.format(grid=grid_name)
            )

    def read_arrays(
        self,
        setting_names: Collection[str],
        constant_shapes: Shapes,
        weight_shapes: Callable[[Mapping[str, int]], Shapes],
        strict: bool = True,
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """Check that the file holds exactly the arrays that its settings call for, and return them.

        Args:
            setting_names: The architecture's settings. Each must be a whole number of at least 1.
            constant_shapes: The arrays that are not learned.
            weight_shapes: Gives the learned arrays' shapes from the settings.
            strict: Also refuse any further setting, and any value that is NaN or infinite.

        Returns:
            The constants in float64 and the weights as they are stored, both by name.
        """
        settings = self._stored.settings
        arrays = self._stored.arrays
        misfit = self.contents_error(f" with {settings}")
        if not all(is_layer_size(settings.get(name)) for name in setting_names):
            raise misfit

        weights = weight_shapes(settings)
        expected = constant_shapes | {_WEIGHT_PREFIX + name: shape for name, shape in weights.items()}
        if {name: array.shape for name, array in arrays.items()} != expected:
            raise misfit
        if strict:
            finite = all(np.isfinite(array).all() for array in arrays.values())
            if not finite or set(settings) != set(setting_names):
                raise misfit

        constants = {name: arrays[name].astype(np.float64) for name in constant_shapes}
        return constants, {name: arrays[_WEIGHT_PREFIX + name] for name in weights}

    @contextmanager
    def checking_contents(self) -> Iterator[None]:
        """Turn a failure to build the model, or to load its arrays, into an error that names the file."""
        try:
            yield
        except (TypeError, ValueError, RuntimeError) as error:
            cause = " ".join(str(error).split())[:_LONGEST_CAUSE]
            raise self.contents_error(f" ({cause})") from None

    def contents_error(self, detail: str) -> InputError:
        """The error for contents that do not fit the architecture; `detail` follows its name directly."""
        return InputError(f"{self._path}: its contents do not fit {self._stored.architecture}{detail}.")
