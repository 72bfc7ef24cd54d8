"""Rows, and values and derivatives over some of them."""
