"""A linear mixed model, solved by sparse algebra and with no sampler.

    y = Z u + e,    u_j ~ Normal(0, tau_j²),    e_i ~ Normal(0, sigma² / w_i)

Z is (rows, effects). With A = Z' W Z / sigma² + diag(1 / tau²) and r = Z' W y / sigma², the effects given y have the
mean A^-1 r (Henderson's equations), and up to a constant

    log p(y) = -n log sigma - sum(log tau) - (log det A + y' W y / sigma² - r' A^-1 r) / 2

Few rows in many overlapping groups are quicker by the dense matrix of the rows. With B = sqrt(W) Z, T = diag(tau²) and
M = I + B T B' / sigma², Woodbury's identity gives A^-1 = T - T B' M^-1 B T / sigma², and det A = det M / det T.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

Solver = Callable[[np.ndarray], np.ndarray]
_DENSE_SPEED = 100  # operations of a dense factorisation that take as long as one of a sparse one, with its fill
_MOST_DENSE_ROWS = 5000
_VAGUEST = 1e8  # tau² times an effect's information, above which rounding would swamp the I in M


class LinearMixedModel:
    """The model for one design and response, to be solved at many values of sigma and tau."""

    def __init__(self, design: sparse.csr_array, weight: np.ndarray, response: np.ndarray, n: float) -> None:
        """`n` is the number of independent rows."""
        self.weighted = (design.T @ sparse.diags_array(weight)).tocsr()  # Z' W
        gram = (self.weighted @ design).tocsr()
        # Taking the least connected effects first keeps the factor of nested groups sparse.
        self._order = np.argsort(np.diff(gram.indptr), kind="stable")
        self._gram = gram[self._order][:, self._order].tocsc()
        self._score = self.weighted @ response
        self._squares = weight @ response**2
        self._n = n
        sparse_cost = np.sum(np.diff(sparse.tril(self._gram, format="csc").indptr) ** 2.0)
        is_dense = len(weight) <= min(_MOST_DENSE_ROWS, design.shape[1], (3 * _DENSE_SPEED * sparse_cost) ** (1 / 3))
        self._rows = sparse.csc_array(sparse.diags_array(np.sqrt(weight)) @ design) if is_dense else None  # B
        self._first: tuple[np.ndarray, np.ndarray] | None = None  # T and B T B', as first asked for

    def _factorised_by_rows(self, rows: sparse.csc_array, sigma: float, tau: np.ndarray) -> tuple[Solver, float]:
        """A search moves the SDs of few effects, so only their part of B T B' is worked out again."""
        t = tau**2
        self._first = self._first or (t, (rows @ sparse.diags_array(t) @ rows.T).toarray())
        moved = np.flatnonzero(t != self._first[0])
        change = 0
        if len(moved):
            change = rows[:, moved] @ sparse.diags_array((t - self._first[0])[moved]) @ rows[:, moved].T
        factor = linalg.cho_factor(np.eye(rows.shape[0]) + (self._first[1] + change) / sigma**2, overwrite_a=True)

        def solve(x: np.ndarray) -> np.ndarray:
            scaled = (t * x.T).T
            return scaled - (t * (rows.T @ linalg.cho_solve(factor, rows @ scaled)).T).T / sigma**2

        return solve, float(2 * np.log(np.diag(factor[0])).sum() - np.log(t).sum())

    def _factorised(self, sigma: float, tau: np.ndarray) -> tuple[Solver, float]:
        """x -> A^-1 x, and log det A."""
        if self._rows is not None and (self._gram.diagonal() * tau[self._order] ** 2).max() < _VAGUEST * sigma**2:
            return self._factorised_by_rows(self._rows, sigma, tau)
        from scipy.sparse.linalg import splu  # slow to import, and most runs never come here

        matrix = self._gram / sigma**2 + sparse.diags_array(tau[self._order] ** -2.0, format="csc")
        factor = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        back = np.argsort(self._order)
        return (lambda x: factor.solve(x[self._order])[back]), float(np.log(np.abs(factor.U.diagonal())).sum())

    def solved(self, sigma: float, tau: np.ndarray) -> tuple[float, Solver]:
        """`log_evidence` and `gain`, from one factorisation."""
        solve, log_determinant = self._factorised(sigma, tau)
        score = self._score / sigma**2
        misfit = self._squares / sigma**2 - score @ solve(score)
        log_evidence = float(-self._n * np.log(sigma) - np.log(tau).sum() - (log_determinant + misfit) / 2)
        return log_evidence, lambda scores: solve(scores / sigma**2)

    def log_evidence(self, sigma: float, tau: np.ndarray) -> float:
        """log p(y), up to a constant."""
        return self.solved(sigma, tau)[0]

    def gain(self, sigma: float, tau: np.ndarray) -> Solver:
        """From Z' W y, for any y or any number of them as columns, to the effects' means."""
        return self.solved(sigma, tau)[1]
