"""Orders: which rows an epoch visits, and when. The usual ones are names; see `epoch_indices`."""

from rrmd_jax.orders.base import AbstractOrder
from rrmd_jax.orders.grab import GraB
from rrmd_jax.orders.herman_meyer import HermanMeyer
from rrmd_jax.orders.importance_sampling import ImportanceSampling

__all__ = ["AbstractOrder", "GraB", "HermanMeyer", "ImportanceSampling"]
