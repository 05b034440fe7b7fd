"""The problem as a CVXPY program. Only `solver` can be imported without loading CVXPY."""
