"""Telling whether data and Python code are the same as in another process, for logs and study folders."""
