"""Drawing only. The plot method of a result imports its module when called."""
