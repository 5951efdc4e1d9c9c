"""Slides of a fingertip over textured surfaces."""
