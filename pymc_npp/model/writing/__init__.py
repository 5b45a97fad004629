"""Write a borrowing model: the copy, its power terms, and the guards that keep C valid."""
