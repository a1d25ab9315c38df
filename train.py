"""`gnn-lse train`, from a checkout. (Hydra's shell completion looks here for the words @hydra.main.)"""

import sys

from gnn_lse.cli.main import main
from gnn_lse.memory import tune_own_process

if __name__ == "__main__":
    tune_own_process()
    sys.exit(main(["train", *sys.argv[1:]]))
