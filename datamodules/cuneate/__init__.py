"""Presses for the cuneate network: any skin data, and the files of da Costa et al. 2025."""
