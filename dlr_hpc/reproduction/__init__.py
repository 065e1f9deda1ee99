"""``dlr-hpc reproduce``: the experiments of the paper, arXiv 2602.06614."""
