"""The filters that follow the coefficients on every row, and the mixture that predicts."""
