"""Neyman's construction."""
