"""``python -m matlab_bridge`` is the command ``pbtd``."""

import sys

from tensorly_pbtd.cli.command import main

if __name__ == "__main__":
    sys.exit(main())
