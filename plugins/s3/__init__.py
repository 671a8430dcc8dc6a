"""`s3://bucket/prefix`: a folder as plain objects. docs/storage.md describes the layout."""

from syncd_plugins.s3.storage import S3Storage

__all__ = ["S3Storage"]
