"""Fitting one model: its settings, the labelled result, diagnostics and storage."""
