"""Kriging and RPIE as a textbook prints them, in NumPy. Nothing here uses the package."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.spatial
import scipy.stats

BASES = {
    "none": lambda x: np.empty((len(x), 0)),
    "constant": lambda x: np.ones((len(x), 1)),
    "linear": lambda x: np.column_stack([np.ones(len(x)), x]),
}


@dataclass
class Kriging:
    x: np.ndarray
    y: np.ndarray
    lengthscale: float = 0.5
    variance: float = 1.0
    noise: float = 0.02
    basis: object = BASES["constant"]

    def __post_init__(self):
        self.x, self.y = np.asarray(self.x), np.asarray(self.y)

    def kernel(self, a, b):
        r = np.sqrt(5) * scipy.spatial.distance.cdist(a, b) / self.lengthscale
        return self.variance * (1 + r + r**2 / 3) * np.exp(-r)

    def covariance(self):
        return self.kernel(self.x, self.x) + self.noise * np.eye(len(self.y))

    def scaled(self, stretch, variance, noise=1.0):
        return replace(
            self,
            lengthscale=self.lengthscale * stretch,
            variance=self.variance * variance,
            noise=self.noise * noise,
        )

    def without(self, rows):
        noise = self.noise[~rows] if np.ndim(self.noise) else self.noise
        return replace(self, x=self.x[~rows], y=self.y[~rows], noise=noise)

    def predict(self, x, noise=None):
        """The mean and the variance of an observation, from the bordered kriging system."""
        x, F = np.asarray(x), self.basis(self.x)
        system = np.block([[self.covariance(), F], [F.T, np.zeros((F.shape[1],) * 2)]])
        right = np.vstack([self.kernel(self.x, x), self.basis(x).T])
        weights = np.linalg.solve(system, right)
        noise = self.noise if noise is None else noise
        return weights[: len(self.y)].T @ self.y, self.variance + noise - (weights * right).sum(0)

    def quantile(self, x, level, noise=None):
        mean, variance = self.predict(x, noise)
        return mean + scipy.stats.norm.ppf(level) * np.sqrt(variance)

    def refits(self, labels=None):
        """Left-out means and variances by brute force."""
        labels = np.arange(len(self.y)) if labels is None else np.asarray(labels)
        mean, variance, noise = (
            np.empty_like(self.y),
            np.empty_like(self.y),
            np.broadcast_to(self.noise, self.y.shape),
        )
        for label in np.unique(labels):
            rows = labels == label
            mean[rows], variance[rows] = self.without(rows).predict(self.x[rows], noise[rows])
        return mean, variance

    def precision_and_trend(self, factors=1.0):
        """K̄ and Fβ, for one factor on the variance or an array of them."""
        F, noise = self.basis(self.x), self.noise * np.eye(len(self.y))
        inverse_root = np.linalg.inv(
            np.linalg.cholesky(np.multiply.outer(factors, self.kernel(self.x, self.x)) + noise)
        )
        inverse = inverse_root.swapaxes(-1, -2) @ inverse_root
        gls = np.linalg.solve(F.T @ inverse @ F, F.T @ inverse)
        return inverse - inverse @ F @ gls, F @ gls @ self.y

    def z(self, factors=1.0):
        precision = self.precision_and_trend(factors)[0]
        return precision @ self.y / np.sqrt(precision.diagonal(0, -2, -1))

    def smoothed_coverage(self, level, factors=1.0):
        ramp = (scipy.stats.norm.ppf(level) - self.z(factors)) / 0.01
        return np.clip(ramp if level > 0.5 else 1 + ramp, 0, 1).mean(-1)

    def smallest_root(self, stretch, level, scan):
        """The first variance factor in `scan` at which the coverage reaches the level, refined; or None."""
        for _ in range(4):
            gaps = self.scaled(stretch, 1).smoothed_coverage(level, scan) - level
            reached = np.flatnonzero(np.sign(gaps[0]) * gaps <= 1e-12)
            if not len(reached):
                return None
            scan = np.geomspace(scan[reached[0] - 1], scan[reached[0]], 12)
        return scan[-1]

    def wasserstein(self, other):
        K, other_K = self.covariance(), other.covariance()
        values, vectors = np.linalg.eigh(K)
        root = vectors * np.sqrt(values.clip(0)) @ vectors.T
        shift = self.precision_and_trend()[1] - other.precision_and_trend()[1]
        cross = np.sqrt(np.linalg.eigvalsh(root @ other_K @ root).clip(0)).sum()
        return shift @ shift + np.trace(K) + np.trace(other_K) - 2 * cross
