"""Convex sets, which kernels hand out: their members, their faces and projections onto them."""
