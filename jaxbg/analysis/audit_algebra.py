"""Null spaces of matrices whose entries span many orders of magnitude."""

import numpy as np

_NEGLIGIBLE = 1e-9  # of a law's largest term


def balanced(rates: np.ndarray) -> np.ndarray:
    """Each row over one number, so that no few rows outweigh the rest."""
    for _ in range(4):
        relative = np.abs(rates) / np.maximum(np.abs(rates).mean(axis=0), 1e-300)
        rates = rates / np.maximum(relative.mean(axis=1, keepdims=True), 1e-300)
    return rates


def equilibrated(sparse: np.ndarray) -> np.ndarray:
    """Each row over the number that, with one for each column, brings the entries nearest to 1 in size.

    The scaling of Curtis and Reid: least squares on the logarithms of the entries that are not zero.
    """
    sparse = sparse[sparse.any(axis=1)]
    present = sparse != 0
    logarithms = np.log(np.abs(np.where(present, sparse, 1.0)))
    shares = present / present.sum(axis=1, keepdims=True)
    normal = np.diag(present.sum(axis=0)) - present.T @ shares
    right = logarithms.sum(axis=0) - shares.T @ logarithms.sum(axis=1)
    by_column = np.linalg.lstsq(normal, right, rcond=1e-10)[0]
    return sparse / np.exp(np.sum(shares * (logarithms - by_column), axis=1, keepdims=True))


def spectrum(matrix: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values, rising, each with its weights on the columns.

    Each state's columns are made orthonormal first, so that a small value is a balance between states.
    """
    norms = np.linalg.norm(matrix, axis=0)
    blocks, back = [], []
    for owner in np.unique(owners):
        columns = np.flatnonzero(owners == owner)
        block = matrix[:, columns] / norms[columns]
        columns = columns[np.abs(np.diag(np.linalg.qr(block, mode="r"))) > 1e-13]
        q, r = np.linalg.qr(matrix[:, columns] / norms[columns])
        weights = np.zeros((len(columns), len(owners)))
        weights[:, columns] = np.linalg.inv(r).T / norms[columns]
        blocks.append(q)
        back.append(weights)
    _, values, vectors = np.linalg.svd(np.linalg.qr(np.hstack(blocks), mode="r"))
    return values[::-1], (vectors @ np.vstack(back))[::-1]


def sparse_basis(matrix: np.ndarray, vectors: np.ndarray, first: list[int], spared: np.ndarray) -> np.ndarray:
    """The same laws, each on few states. Only the first has the columns `first`.

    Where there is a choice, the first keeps the columns that the mask `spared` marks.
    """
    norms = np.linalg.norm(matrix, axis=0)
    laws = np.linalg.qr((vectors * norms).T)[0].T
    has_first = bool(first) and np.abs(laws[:, first]).max() > _NEGLIGIBLE
    for row in range(len(laws)):
        sizes = np.abs(laws[row:]) * np.where(spared, 1e-3, 1)
        if row == 0 and has_first:
            sizes = sizes * np.isin(np.arange(len(norms)), first)
        below, column = np.unravel_index(sizes.argmax(), sizes.shape)
        laws[[row, row + below]] = laws[[row + below, row]]
        pivot = laws[row] / laws[row, column]
        laws -= np.outer(laws[:, column], pivot)
        laws[row] = pivot
    laws = np.array([_polished(matrix / norms, law) for law in laws])

    improved = True
    while improved:
        improved = False
        for row, other in np.ndindex(len(laws), len(laws)):
            shared = np.flatnonzero(laws[row] * laws[other])
            if other != row and len(shared) and not (other == 0 and has_first):
                trials = laws[row] - np.outer(laws[row, shared] / laws[other, shared], laws[other])
                trials[np.abs(trials) < 1e-6 * np.abs(laws[row])] = 0
                best = trials[np.count_nonzero(trials, axis=1).argmin()]
                if 0 < np.count_nonzero(best) < np.count_nonzero(laws[row]):
                    laws[row], improved = best, True
    return laws / norms


def _polished(matrix: np.ndarray, law: np.ndarray) -> np.ndarray:
    """`law` with no more terms than it needs, solved for again on those."""
    for threshold in 10.0 ** np.arange(-5, -14, -1):
        kept = np.flatnonzero(np.abs(law) > threshold * np.abs(law).max())
        _, values, vectors = np.linalg.svd(np.linalg.qr(matrix[:, kept], mode="r"))
        if values[-1] < max(10 * np.linalg.norm(matrix @ law) / np.linalg.norm(law), 1e-14):
            polished = np.zeros_like(law)
            polished[kept] = vectors[-1]
            return polished
    return law
