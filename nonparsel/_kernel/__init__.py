"""The smoother, results and bootstrap that the rodeo and screening share."""
