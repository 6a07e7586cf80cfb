from motes._builtins.functions import *  # noqa: F403
