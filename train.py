"""`gnn-lse train`, from a checkout. (Hydra's shell completion looks here for the words @hydra.main.)"""

import sys

from gnn_lse.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
