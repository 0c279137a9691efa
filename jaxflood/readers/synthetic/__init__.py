"""Made-up portfolios and floods, for the demo, the tests and the benchmark."""
