"""The method of Chen and Lu (2026), whole: its three steps, and the mathematics under them."""
