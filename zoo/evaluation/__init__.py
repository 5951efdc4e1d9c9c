"""Metrics, statistics, baselines and figures."""
