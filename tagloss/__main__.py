"""``python -m tagloss``."""

import sys

from tagloss._cli import main

if __name__ == "__main__":
    sys.exit(main())
