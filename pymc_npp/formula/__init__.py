"""Models from a formula and data frames. This floor calls only the public verbs."""
