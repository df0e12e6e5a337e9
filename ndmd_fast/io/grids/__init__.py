"""Readers of gridded files: NetCDF and GRIB, and what xarray holds."""
