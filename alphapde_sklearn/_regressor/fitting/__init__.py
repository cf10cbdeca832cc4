"""Checked events and resolved options in, a model out."""
