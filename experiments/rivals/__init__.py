"""The methods that the paper compares with. Each takes a `Problem` and settings, and returns an `Outcome`."""
