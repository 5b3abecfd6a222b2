"""The GPU path: KeOps reductions on torch tensors."""
