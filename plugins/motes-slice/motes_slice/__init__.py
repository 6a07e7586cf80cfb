"""A slice sampler for motes: `motes.fit(..., method="slice")`."""

import motes


@motes.hookimpl
def motes_methods() -> list[type]:
    from motes_slice.sampler import Slice

    return [Slice]
