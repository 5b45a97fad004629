"""The data frames of a trial and its histories: read, compared, and stacked."""
