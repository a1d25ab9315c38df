"""`gnn-lse train` that kills rank $KILL_RANK at step $KILL_AT, or saves final states in $RANK_STATES."""

import os
import signal
import sys

import torch

from gnn_lse.cli.main import main
from gnn_lse.training.module import TrainingModule


def on_train_batch_start(task, batch, index):
    task.last_batch = batch.power
    if (str(task.global_step), str(task.global_rank)) == (os.getenv("KILL_AT"), os.getenv("KILL_RANK", "0")):
        os.kill(os.getpid(), signal.SIGKILL)


def on_train_end(task):
    state = {"state": task.state_dict(), "batch": task.last_batch}
    torch.save(state, f"{os.environ['RANK_STATES']}/rank{task.global_rank}.pt")


# At module level, since spawned ranks import this file again.
TrainingModule.on_train_batch_start = on_train_batch_start
TrainingModule.on_train_end = on_train_end

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
