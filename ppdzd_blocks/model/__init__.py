"""What users build with: blocks, kernels and diagrams, and what makes them bdsim objects."""

from ppdzd_blocks.support.deferred import import_bdsim

import_bdsim()  # before any module of ours imports it the ordinary way
