"""Replace patients who have the same visits by a few that have the same sums of squares.

Their residuals are linear in their data, and a normal likelihood reads only the sums of products
of those residuals. An orthogonal rotation keeps the sums, and can leave most patients with no data.
"""

import numpy as np
from scipy import sparse

from pymc_npp.basics.types import Array

_NEGLIGIBLE = 1e-13  # a singular value, beside the largest


def rotated_patients(data: Array, visits: Array) -> tuple[sparse.csr_array, Array, Array]:
    """`visits` has the row of `data` for each patient's each visit, with -1 for a missed one.

    Returns the matrix that makes the new rows, their own `visits`, and how many patients each new
    one stands for.
    """
    patterns, pattern_of = np.unique(visits >= 0, axis=0, return_inverse=True)
    blocks, old_rows, is_seen, patients = [], [], [], []
    for index, seen in enumerate(patterns):
        rows = visits[np.ix_(pattern_of.ravel() == index, seen)]
        basis = _basis(data[rows].reshape(len(rows), -1))
        blocks.append(sparse.kron(basis.T, sparse.eye_array(seen.sum())))
        old_rows.append(rows.ravel())
        is_seen += [seen] * basis.shape[1]
        patients += [len(rows) / basis.shape[1]] * basis.shape[1]
    mixing = sparse.csr_array(sparse.block_diag(blocks))[:, np.argsort(np.concatenate(old_rows))]
    new_visits = np.where(is_seen, np.cumsum(is_seen).reshape(-1, visits.shape[1]) - 1, -1)
    return mixing, new_visits, np.array(patients)


def _basis(by_patient: Array) -> Array:
    """Orthonormal columns that span these."""
    distinct = np.unique(by_patient[:, by_patient.any(axis=0)], axis=1)
    left, sizes, _ = np.linalg.svd(distinct / np.linalg.norm(distinct, axis=0), full_matrices=False)
    return np.asarray(left[:, sizes > _NEGLIGIBLE * sizes[0]])
