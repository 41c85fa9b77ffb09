"""The `wgocp` command, as `python -m wgocp`."""

import sys

from wgocp.cli.commands import main

sys.exit(main())
