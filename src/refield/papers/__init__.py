"""One package for each paper: its experiments, figures and claims."""
