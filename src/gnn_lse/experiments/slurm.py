"""Sweeps whose jobs need different numbers of nodes or tasks.

Hydra's Submitit launcher reads its settings once, before the sweep's values are known, and submits one array.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from hydra.core.plugins import Plugins

_SHAPE = ("nodes", "tasks_per_node")


class _ArrayForEachShape:
    def __init__(self, launcher: Any) -> None:
        self._launcher = launcher

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> list[Any]:
        launcher = self._launcher
        arrays = defaultdict(list)
        results: dict[int, Any] = {}
        for job, overrides in enumerate(job_overrides):
            own = launcher.hydra_context.config_loader.load_sweep_config(launcher.config, list(overrides))
            arrays[tuple(own.hydra.launcher[key] for key in _SHAPE)].append(job)
        for shape, jobs in arrays.items():
            launcher.params.update(zip(_SHAPE, shape, strict=True))
            done = launcher.launch([job_overrides[job] for job in jobs], initial_job_idx + len(results))
            results.update(zip(jobs, done, strict=True))
        return [results[job] for job in sorted(results)]


@contextmanager
def array_for_each_shape() -> Iterator[None]:
    usual = Plugins.instantiate_launcher

    def instantiate(*arguments: Any, **keywords: Any) -> Any:
        launcher = usual(*arguments, **keywords)
        return _ArrayForEachShape(launcher) if type(launcher).__name__ == "SlurmLauncher" else launcher

    with patch.object(Plugins, "instantiate_launcher", instantiate):
        yield
