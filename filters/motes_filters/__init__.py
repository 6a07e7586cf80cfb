"""The filters that come with motes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import motes

if TYPE_CHECKING:
    from motes.filter import Filter


@motes.hookimpl
def motes_filters() -> list[type[Filter]]:
    from motes_filters.bootstrap import Bootstrap
    from motes_filters.gaussian import Gaussian
    from motes_filters.guided import Guided

    return [Bootstrap, Guided, Gaussian]
