"""Histories that a paper gives: their place among the arms, and patients like theirs."""
