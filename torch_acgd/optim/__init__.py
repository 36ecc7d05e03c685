"""The optimizers: ACGD and ADIANA, and the unaccelerated methods that the paper compares them with."""
