"""`gnn-lse train`, from a checkout."""

import sys

from gnn_lse.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
