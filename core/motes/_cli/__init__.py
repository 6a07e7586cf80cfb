"""The `motes` command. Nothing heavy is imported until a command runs."""

from motes._cli.app import main

__all__ = ["main"]
