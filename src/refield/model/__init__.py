"""The Gaussian model d = R s + n, for one field or several, and its posterior."""
