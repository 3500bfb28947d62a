"""The active method beside MultiNest and nautilus. Makes docs/performance.md."""
