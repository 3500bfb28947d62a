"""Readers of the file formats: text in, checked numbers or a DataError out."""
