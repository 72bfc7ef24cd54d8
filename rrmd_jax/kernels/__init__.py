"""Kernels: the convex functions h that set the geometry of a mirror step."""

from rrmd_jax.kernels.base import Kernel
from rrmd_jax.kernels.burg import Burg
from rrmd_jax.kernels.cosh import Cosh
from rrmd_jax.kernels.euclidean import Euclidean
from rrmd_jax.kernels.fermi_dirac import FermiDirac
from rrmd_jax.kernels.power import Power
from rrmd_jax.kernels.shannon import Shannon
from rrmd_jax.kernels.simplex import Simplex

__all__ = [
    "Burg",
    "Cosh",
    "Euclidean",
    "FermiDirac",
    "Kernel",
    "Power",
    "Shannon",
    "Simplex",
]
