"""Sweeps: many members of one model, over lanes, cores, devices and Dask, with the results on disk."""
