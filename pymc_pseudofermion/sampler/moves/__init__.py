"""The moves that make up an iteration."""
