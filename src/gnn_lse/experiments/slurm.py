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
    """While this is open, a sweep on Slurm submits one array for each number of nodes and tasks."""
    # Hydra has no hook between choosing its launcher and using it. It takes a launcher class of our own only
    # from the `hydra_plugins` namespace, which every Hydra program on the machine would then import.
    usual = Plugins.instantiate_launcher

    def instantiate(*arguments: Any, **keywords: Any) -> Any:
        launcher = usual(*arguments, **keywords)
        return _ArrayForEachShape(launcher) if type(launcher).__name__ == "SlurmLauncher" else launcher

    with patch.object(Plugins, "instantiate_launcher", instantiate):
        yield
