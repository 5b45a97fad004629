"""A planned trial: frames that stand in for it, and the trials that it draws."""
