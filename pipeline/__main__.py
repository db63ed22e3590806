"""`python -m pipeline` is the `olsen` command."""

import sys

from pipeline.cli import main

if __name__ == "__main__":
    sys.exit(main())
