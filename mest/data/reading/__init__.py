"""Files as people really save them."""

from mest.data.reading.formats import read_table, read_with_doubts

__all__ = ["read_table", "read_with_doubts"]
