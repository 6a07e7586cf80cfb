"""The Kalman filter and smoother, as the exact answer for linear Gaussian models.

x[t] = transition @ x[t - 1] + drift + Normal(0, noise), for t = 1, 2, ...
y[t] = observation @ x[t] + Normal(0, error), with x[0] ~ Normal(mean, covariance)
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass
class Moments:
    mean: np.ndarray  # (time, state)
    covariance: np.ndarray  # (time, state, state)

    @property
    def sd(self):
        return np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))


@dataclass
class Kalman:
    terms: np.ndarray
    predicted: Moments
    filtered: Moments
    smoothed: Moments

    @property
    def log_likelihood(self):
        return float(self.terms.sum())


def kalman(y, *, transition, noise, error, mean, covariance, observation=None, drift=0.0):
    """Filter and smooth `y`, of shape (time,) or (time, stream). Numbers serve as 1 x 1 matrices.

    `noise`, `error` and `covariance` are variances. NaN is missing, so rows of NaN at the end
    give a forecast.
    """
    y = np.asarray(y, dtype=float).reshape(len(y), -1)
    a, q, r, p = (np.atleast_2d(x).astype(float) for x in (transition, noise, error, covariance))
    m = np.atleast_1d(mean).astype(float)
    c = np.eye(len(m)) if observation is None else np.atleast_2d(observation)
    terms, predicted, filtered = np.zeros(len(y)), [], []
    for t, row in enumerate(y):
        m, p = a @ m + drift, a @ p @ a.T + q
        predicted.append((m, p))
        if (seen := ~np.isnan(row)).any():
            spread = c[seen] @ p @ c[seen].T + r[np.ix_(seen, seen)]
            terms[t] = stats.multivariate_normal.logpdf(row[seen], c[seen] @ m, spread)
            gain = np.linalg.solve(spread, c[seen] @ p).T
            m, p = m + gain @ (row[seen] - c[seen] @ m), p - gain @ spread @ gain.T
        filtered.append((m, p))

    smoothed = [filtered[-1]]
    for (m, p), (m_ahead, p_ahead) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        m_next, p_next = smoothed[0]
        gain = p @ a.T @ np.linalg.pinv(p_ahead)
        smoothed.insert(0, (m + gain @ (m_next - m_ahead), p + gain @ (p_next - p_ahead) @ gain.T))
    return Kalman(terms, *(_stacked(pairs) for pairs in (predicted, filtered, smoothed)))


def _stacked(pairs):
    return Moments(*(np.array(part) for part in zip(*pairs, strict=True)))
