"""Bytes on disk or at a URL: safe writing, and the container of arrays."""
