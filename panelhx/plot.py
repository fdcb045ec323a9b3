"""Plots. They need the ``plot`` extra."""
