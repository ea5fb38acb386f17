"""The unbiased minimal variance (UMV) estimator of Zaroubi (2002), and its Wiener twin."""
