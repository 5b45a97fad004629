testthat::test_check("pymcnpp")
