"""The bootstrap filter (Gordon, Salmond and Smith, 1993)."""

from motes.filter import Filter


class Bootstrap(Filter):
    """Particles follow the model, and the data weigh them. It serves any model."""

    name = "bootstrap"
