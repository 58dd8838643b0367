"""``python -m gpubad``."""

import sys

from gpubad._cli import main

if __name__ == "__main__":
    sys.exit(main())
