"""Stokes Q and U, fitted after Stokes I: given I and the gains, they are linear in the cross hands."""
