"""The sections that each task adds to report.html. They import Matplotlib, which is slow."""
