"""The public home of the functions for random fields."""

from dlr_hpc.models.fem.random_fields.karhunen_loeve import (
    exponential_kernel,
    gaussian_kernel,
    karhunen_loeve,
    random_field,
)

__all__ = ["exponential_kernel", "gaussian_kernel", "karhunen_loeve", "random_field"]
