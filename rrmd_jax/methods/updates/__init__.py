"""Updates: how a step moves the dual point, and which point a run reports."""

from rrmd_jax.methods.updates.averaging import Averaged
from rrmd_jax.methods.updates.base import AbstractUpdate, Descent
from rrmd_jax.methods.updates.momentum import HeavyBall, Nesterov

__all__ = ["AbstractUpdate", "Averaged", "Descent", "HeavyBall", "Nesterov"]
