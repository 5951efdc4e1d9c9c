"""Presses on an electronic skin."""
