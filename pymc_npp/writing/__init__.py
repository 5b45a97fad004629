"""Write a borrowing model: the copy, its power terms, a0, and the guards that keep C valid."""
