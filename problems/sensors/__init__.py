"""Sensor-network localisation."""
