"""The same as `torchda analyse`, from a checkout."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from torchda.app import main

    main(["analyse", *sys.argv[1:]])
