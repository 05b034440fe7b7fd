"""Statistical tests on rows and residuals: for copies, correlated noise and a coarse mesh."""
