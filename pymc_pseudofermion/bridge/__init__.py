"""What we need of PyMC, PyTensor, traces and tables, whatever the model."""
