"""Moved to panelhx.data.files.typed."""

from panelhx.data.files.typed import check_parts, parquet_parts

__all__ = ["check_parts", "parquet_parts"]
