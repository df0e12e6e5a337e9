"""All that knows of sensors and of users' operators: likelihoods, layouts and the hold-out."""
