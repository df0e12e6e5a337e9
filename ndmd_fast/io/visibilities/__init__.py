"""Readers and the writer of interferometer data."""
