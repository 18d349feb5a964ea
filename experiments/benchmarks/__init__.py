"""Races against other libraries."""
