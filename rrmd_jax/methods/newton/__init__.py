"""The damped, projected Newton method of `solve`. `iteration.py` is the place to start reading.

"Nocedal and Wright" in these files is their Numerical Optimization, second edition, 2006.
"""
