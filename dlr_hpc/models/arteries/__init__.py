"""One-dimensional blood flow in a network of elastic arteries, by finite volumes."""

from dlr_hpc.models.arteries.model import BloodFlow
from dlr_hpc.models.arteries.openbf import read_network

__all__ = ["BloodFlow", "read_network"]
