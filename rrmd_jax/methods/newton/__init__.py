"""The method of `solve`: steps that minimise a model of the curvature over the domain."""
