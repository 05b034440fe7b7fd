"""The file format: writing a fit, and reading its fields back."""
