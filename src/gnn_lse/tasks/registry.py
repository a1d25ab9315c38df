"""Finding a task by the name in a config."""

from collections.abc import Mapping
from typing import Any

from gnn_lse.errors import require
from gnn_lse.evaluation.stored import DEFAULT_TASK
from gnn_lse.tasks.base import Task
from gnn_lse.tasks.dispatch.task import DispatchTask
from gnn_lse.tasks.opf.task import OPFTask
from gnn_lse.tasks.power_flow.task import PowerFlowTask

TASKS: dict[str, Task] = {"power_flow": PowerFlowTask(), "dispatch": DispatchTask(), "opf": OPFTask()}


def task_of(config: Mapping[str, Any]) -> Task:
    """Return the task that `config` names. A config of the first release names none."""
    name = config.get("task", DEFAULT_TASK)
    require(isinstance(name, str) and name in TASKS, "task", name, " or ".join(TASKS))
    return TASKS[name]
