"""The stochastic ensemble Kalman filter (Evensen, 1994; Burgers, van Leeuwen and Evensen, 1998)."""

import numpy as np

from motes.filter import Filter
from motes.protocols import Floats, Observing


def _columns(arrays: list[Floats]) -> Floats:
    return np.hstack([array.reshape(len(array), -1) for array in arrays])


class EnsembleKalman(Filter):
    """Regresses the states on data simulated from them, and shifts them to meet the real data."""

    name = "enkf"
    kind = "approximate"

    def weigh(self, row: int) -> Floats:
        system, observation = self.series.system, self.series.observation(row)
        assert isinstance(system, Observing)
        n, data = system.n_particles, np.hstack([np.ravel(x) for x in observation.values()])
        drawn = system.observe(observation)
        simulated = _columns([drawn[name] for name in observation])
        seen = ~np.isnan(data) & (simulated.std(axis=0) > 0)
        if not seen.any():
            return np.zeros(n)
        simulated, data = simulated[:, seen], data[seen]
        centred, surprise = simulated - simulated.mean(axis=0), data - simulated.mean(axis=0)
        spread = centred.T @ centred / (n - 1)
        shifts = np.linalg.solve(spread, (data - simulated).T).T / (n - 1)
        system.set_state(
            {
                name: state + (shifts @ (centred.T @ _columns([state]))).reshape(state.shape)
                for name, state in system.get_state().items()
            }
        )
        distance = surprise @ np.linalg.solve(spread, surprise)
        return np.full(n, -0.5 * (np.linalg.slogdet(2 * np.pi * spread)[1] + distance))
