import numpy as np
from scipy import sparse

import rrmd_jax as rr


def build():
    A = sparse.csr_array(np.tril(np.ones((6, 6))) * (np.arange(6) % 5 == 0)[:, None] + np.eye(6))
    return rr.FiniteSum(lambda x, a: (a @ x - 1) ** 2, A), np.zeros(6), rr.kernels.Euclidean()
