"""Users' files in, arrays out. Internal: users reach it through the `rrmd` command.

Nothing here prints or uses JAX. Every mistake in a file raises a `ValueError` of one line that
gives the place and the remedy.
"""

from rrmd_jax.io.limits import require_memory
from rrmd_jax.io.messages import printable
from rrmd_jax.io.prices import price_relatives
from rrmd_jax.io.reading import read_image, read_table, read_together, read_vector
from rrmd_jax.io.table import Table, require_same_rows
from rrmd_jax.io.text import read_text
from rrmd_jax.io.writing import write_csv

__all__ = [
    "Table",
    "price_relatives",
    "printable",
    "read_image",
    "read_table",
    "read_text",
    "read_together",
    "read_vector",
    "require_memory",
    "require_same_rows",
    "write_csv",
]
