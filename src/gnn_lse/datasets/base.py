"""What the two data set classes share."""

from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any

from torch_geometric.data import Dataset

from gnn_lse.datasets.item_cache import Item, cached_items
from gnn_lse.errors import InputError
from gnn_lse.io.datasets.base import StoredSet
from gnn_lse.io.datasets.opening import open_stored_set


class StoredDataset(Dataset):
    """A PyG data set whose items come from a stored set, by way of a cache on disk."""

    def __init__(
        self,
        path: str | PathLike[str],
        split: str | None = None,
        *,
        transform: Callable[[Any], Any] | None = None,
        cache_dir: str | PathLike[str] = "outputs/cache",
    ) -> None:
        if not isinstance(path, str | PathLike):
            raise InputError(f"A data set is named by its path, not by a {type(path).__name__}.")
        super().__init__(transform=transform)
        stored = open_stored_set(Path(path).expanduser())
        self.split = split
        self.grid = stored.grid
        self._items = cached_items(
            stored, split, self._kind, Path(cache_dir).expanduser(), lambda: self._make_items(stored)
        )

    _kind: str  # of the items

    def _make_items(self, stored: StoredSet) -> Iterator[Item]:
        """Yield the arrays from which `get` builds each scenario of the split."""
        raise NotImplementedError

    def len(self) -> int:
        """Return the number of scenarios."""
        return len(self._items)
