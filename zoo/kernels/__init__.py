"""The neurons' steps fused over time on the CPU, forward and backward.

A kernel is written for the shape of one graph and compiled by LLVM: see docs/architecture.md.
"""
