"""The neurons' steps fused over time on the CPU, forward and backward.

A neuron is written once, as its pure step. `tracing` records it, and `equations` derives the
gradient and the fewest values to keep for it. CPU and Triton kernels are both written from that
record. A kernel is specialised to the shape of one graph, takes sizes and constants as arguments,
and is compiled by LLVM. It is cached beside the source, or in the user's cache folder if that is
read-only.

A tile of 32 neurons (64 with AVX-512) runs through a segment of time with its state in registers.
Only each segment's first state is kept: the backward pass runs the segment again, and then walks
back through it. A step cannot branch on a value, so it computes both sides and selects. Products
and sums are fused only in gradients, so spikes are the same on every processor.
"""
