"""The same as `torchda estimate`, from a checkout."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from torchda.app import main

    main(["estimate", *sys.argv[1:]])
