"""Reading files: whole, by `read_table`, or a batch at a time, by `scan`."""
