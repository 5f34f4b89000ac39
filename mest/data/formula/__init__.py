"""A formula's right side: reading it, working out its terms, and coding them as columns."""
