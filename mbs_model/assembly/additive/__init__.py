"""Terms and a table, to a problem of several blocks."""
