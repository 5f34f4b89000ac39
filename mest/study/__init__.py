"""The kit on which IV estimators are built. Use its names from `mest.iv`."""
