"""Which parameters a likelihood can be differentiated by."""

from __future__ import annotations

from motes._model import AnyModel
from motes.errors import ParameterError, suggest


def smooth_parameters(model: AnyModel, wrt: tuple[str, ...] | None) -> list[str]:
    known = model.parameters
    smooth = [name for name, p in known.items() if p.type == "real" and not p.sets_size]
    for name in wrt or ():
        if name not in known:
            raise ParameterError(f"The model has no parameter '{name}'.", hint=suggest(name, known))
        if name not in smooth:
            message = f"'{name}' is a whole number or sets a size, so it has no derivative."
            raise ParameterError(message, hint="Leave it out of wrt.")
    return smooth if wrt is None else list(dict.fromkeys(wrt))
