"""Simulate trials that borrow."""
