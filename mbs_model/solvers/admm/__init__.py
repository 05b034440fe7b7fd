"""ADMM iterations."""
