"""A whole model as C99. Every part is traced from its PyTorch step, so none is written twice."""
