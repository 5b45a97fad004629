def fit_unpp(): pass
