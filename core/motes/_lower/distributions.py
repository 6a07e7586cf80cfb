from motes._builtins.distributions import *  # noqa: F403
