"""``python -m panelhx`` is the ``panelhx`` command."""

import sys

from panelhx.cli import main

if __name__ == "__main__":
    sys.exit(main())
