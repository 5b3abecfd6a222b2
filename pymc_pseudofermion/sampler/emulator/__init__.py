"""A cheap stand-in for the GPs' log likelihood. It shapes proposals, and never the posterior."""
