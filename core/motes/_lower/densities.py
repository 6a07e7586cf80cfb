from motes._builtins.densities import *  # noqa: F403
