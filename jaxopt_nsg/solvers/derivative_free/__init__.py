"""A trust region on models of the values already paid for."""
