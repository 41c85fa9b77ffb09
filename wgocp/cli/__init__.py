"""The `wgocp` command."""

from wgocp.cli.commands import main

__all__ = ["main"]
