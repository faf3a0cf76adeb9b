"""How the errors of a table's equations go together, in a few columns.

Equations of one fit share coefficients and effects, so independent rows would understate the error of a total. The
covariance of all rows is too large to print, so it is kept as a factor model. Row i, with P parameters, errs by

    e_i = L_i z + L_i,site z_site(i) + L_i,species z_species(i) + d_i,    d_i ~ Normal(0, C_i - sum of L L')

Each z is a few standard normals: one set for the table, one for each site and one for each species. Those are the
*scopes* of the factors. The loadings L are (P, factors). So each row keeps its own covariance C_i exactly, and only
those between rows are approximate.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

ALL = ""  # the scope of the factors that every row shares
_FACTORS_OF_ALL = 6
_FACTORS_OF_A_CLASS = 3
_STEPS = 40  # of iterated factoring
_MOST_SHARED = 0.999  # of a row's SD in any direction, so that rounding leaves the rest a covariance

Loadings = dict[str, np.ndarray]  # by scope: (rows, P, factors)
Classes = Mapping[str, np.ndarray]  # by scope: each row's class, numbered from 0


def classes_of(names: pd.DataFrame) -> dict[str, np.ndarray]:
    """Number each row's class in each scope, from a frame that names the site, species and so on of each row."""
    return {ALL: np.zeros(len(names), int)} | {str(key): pd.factorize(labels)[0] for key, labels in names.items()}


def find_loadings(errors: np.ndarray, metric: np.ndarray, classes: Classes) -> Loadings:
    """Find the loadings of each scope in turn, from errors of (rows, P, draws) about their means.

    `metric` is (P, P): e' metric e is the mean square change that an error e makes in the log of a prediction. The
    factors are those that matter most by it. A parameter whose row of it is zero gets no loadings.
    """
    n_rows, n_parameters, n_draws = errors.shape
    unexplained = errors @ errors.transpose(0, 2, 1) / n_draws
    values, vectors = np.linalg.eigh(metric)
    kept = values > 1e-10 * values.max(initial=0)
    to_scores = (vectors[:, kept] * np.sqrt(values[kept])).T
    from_scores = vectors[:, kept] / np.sqrt(values[kept])
    scores = (to_scores @ errors / np.sqrt(n_draws)).astype(np.float32)
    is_loaded = np.asarray(errors.any(axis=2) & metric.any(axis=1))
    found: Loadings = {}
    for scope, codes in classes.items():
        sizes = np.bincount(codes)
        has_pairs = sizes.max() > 1
        repeats_all = scope != ALL and len(sizes) < 2
        if not has_pairs or repeats_all or not kept.any():
            continue
        n_factors = min(_FACTORS_OF_ALL if scope == ALL else _FACTORS_OF_A_CLASS, kept.sum() * (sizes.max() - 1))
        loadings = np.zeros((n_rows, n_parameters, n_factors))
        for code in np.flatnonzero(sizes > 1):
            rows = np.flatnonzero(codes == code)
            earlier = [to_scores @ _by_class(found[other][rows], classes[other][rows]) for other in found]
            taken = np.concatenate([scores[rows, :, :0], *earlier], axis=2)
            loadings[rows] = from_scores @ _principal_factors(scores[rows], taken, n_factors)
        found[scope] = _within(loadings * is_loaded[:, :, None], unexplained)
        unexplained = unexplained - found[scope] @ found[scope].transpose(0, 2, 1)
    return found


def draw_errors(
    covariance: np.ndarray, loadings: Loadings, classes: Classes, n: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw (rows, P, n) errors with a mean of zero. Also mark the rows whose loadings exceed their covariance."""

    def normals(*shape: int) -> np.ndarray:
        z = random.standard_normal((*shape, n), np.float32)
        z -= z.mean(axis=-1, keepdims=True)
        return z / z.std(axis=-1, keepdims=True)

    sd = _sds(covariance)
    own = covariance - sum(each @ each.transpose(0, 2, 1) for each in loadings.values())
    values, vectors = np.linalg.eigh(own / (sd * sd.transpose(0, 2, 1)))
    errors = (sd * vectors * np.sqrt(np.maximum(values, 0))[:, None]).astype(np.float32) @ normals(*values.shape)
    for scope, each in loadings.items():
        errors += each.astype(np.float32) @ normals(classes[scope].max() + 1, each.shape[2])[classes[scope]]
    return errors, values[:, 0] < -1e-3


def _principal_factors(scores: np.ndarray, taken: np.ndarray, n_factors: int) -> np.ndarray:
    """Find the L for which L_i L_j' is nearest to S_ij = X_i X_j' - T_i T_j' over pairs of different rows.

    X is (rows, dimensions, draws), and T has the loadings on earlier factors. By iterated principal axis factoring,
    L holds the leading eigenvectors of S, in which each block S_ii is replaced by L_i L_i'. S itself is never formed.
    """
    shape = (*scores.shape[:2], -1)
    x, t = (part.reshape(shape[0] * shape[1], -1) for part in (scores, taken))
    blocks = scores @ scores.transpose(0, 2, 1) - taken @ taken.transpose(0, 2, 1)
    loadings = np.zeros((*shape[:2], n_factors))
    basis = x[:, : 2 * n_factors + 4]
    for _ in range(_STEPS):
        basis = np.linalg.qr(basis)[0].astype(np.float32)
        swap = (loadings @ loadings.transpose(0, 2, 1) - blocks) @ basis.reshape(shape)
        image = x @ (x.T @ basis) - t @ (t.T @ basis) + swap.reshape(basis.shape)
        values, vectors = (part[..., ::-1][..., :n_factors] for part in np.linalg.eigh(basis.T @ image))
        loadings[..., : len(values)] = (basis @ vectors * np.sqrt(np.maximum(values, 0))).reshape(shape)
        basis = image
    return loadings


def _by_class(loadings: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Spread loadings out, so that each class's factors have columns of their own."""
    is_in = codes[:, None] == np.unique(codes)
    return (loadings[:, :, None, :] * is_in[:, None, :, None]).reshape(*loadings.shape[:2], -1)


def _within(loadings: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Shrink the loadings wherever L L' would exceed a row's covariance."""
    sd = _sds(covariance)
    precision = np.linalg.inv(covariance / (sd * sd.transpose(0, 2, 1)) + 1e-9 * np.eye(sd.shape[1]))
    shares, ways = np.linalg.eigh((loadings / sd).transpose(0, 2, 1) @ precision @ (loadings / sd))
    shrink = _MOST_SHARED / np.sqrt(np.maximum(shares, _MOST_SHARED**2))
    return loadings @ (ways * shrink[:, None]) @ ways.transpose(0, 2, 1)


def _sds(covariance: np.ndarray) -> np.ndarray:
    """Return each row's SDs as (rows, P, 1), never quite zero."""
    return np.sqrt(np.maximum(np.einsum("rpp->rp", covariance), 1e-24))[:, :, None]
