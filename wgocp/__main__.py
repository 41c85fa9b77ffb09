"""The `wgocp` command, as `python -m wgocp`."""

import sys

from wgocp.cli import main

sys.exit(main())
