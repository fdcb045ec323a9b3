"""Frames, files and partitions in; a checked panel index and clean columns out."""
