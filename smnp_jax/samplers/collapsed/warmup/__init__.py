"""Tuning between rounds of warm-up."""
