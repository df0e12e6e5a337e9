"""What the experiments share: problems, the methods that attempt them, scores and figures."""
