"""Instruments of the numerical analyst: stability, time stepping, and error estimates."""

from stoc_dolfinx.analysis._estimate import estimate_error
from stoc_dolfinx.analysis._inf_sup import inf_sup
from stoc_dolfinx.analysis._semi_discrete import semi_discrete

__all__ = ["estimate_error", "inf_sup", "semi_discrete"]
