from motes._builtins.algebra import *  # noqa: F403
