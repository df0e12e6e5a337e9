"""Readers of tables: text, and what pandas holds."""
