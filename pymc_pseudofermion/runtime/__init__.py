"""Threads, cores, memory, GPUs and the compile cache."""
