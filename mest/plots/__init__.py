"""Figures. Each result has its own `.plot()`; `forest` sets several results side by side."""

from mest.plots.intervals import forest

__all__ = ["forest"]
