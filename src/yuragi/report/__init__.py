"""Figures and the HTML page, drawn from a record alone."""
