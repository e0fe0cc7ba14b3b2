"""What the methods share: contracts, algebra, samplers and scores."""
