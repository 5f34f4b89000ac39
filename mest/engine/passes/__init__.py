"""Sums over the rows, a block at a time. Memory, files and hosts differ only in the blocks."""
