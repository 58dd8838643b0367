"""``python -m gpubad``."""

import sys

from gpubad._front.cli import main

if __name__ == "__main__":
    sys.exit(main())
