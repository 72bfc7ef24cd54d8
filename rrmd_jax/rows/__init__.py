"""Where the data lies, and its products with vectors. Nothing here knows a loss.

Each array of the data is kept in a `Store`: dense, sparse or streamed. A `RowTable` holds them side
by side, and a `Stretch` is one device's part of a table. Either gives a batch's rows as `Chosen`
ones, which `in_place.py` lets a loss multiply without a copy.
"""
