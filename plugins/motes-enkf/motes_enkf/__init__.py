"""An ensemble Kalman filter for motes: `motes.likelihood(..., filter="enkf")`."""

import motes


@motes.hookimpl
def motes_filters() -> list[type]:
    from motes_enkf.ensemble import EnsembleKalman

    return [EnsembleKalman]
