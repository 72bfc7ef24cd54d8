"""Chosen rows of a matrix times a few vectors, and the transpose of that, as one JAX primitive.

`form.py` says what is computed, `primitive.py` gives it to JAX, and `xla.py` and `native.py` are
its two back ends.
"""
