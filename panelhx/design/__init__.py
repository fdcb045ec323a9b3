"""Columns to blocks, instruments and moments."""
