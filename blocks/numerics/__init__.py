"""Projections, factorisations, codes and random bits, as kernels with no block around them."""
