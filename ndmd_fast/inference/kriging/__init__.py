"""Modes that are held at stations, and their kriging to any other place, with its variance."""
