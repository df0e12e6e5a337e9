"""What is believed before the data: the model of time, and covariances and bases in space."""
