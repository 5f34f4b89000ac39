"""What is checked and shown beside an effect: balance, overlap, clusters and orthogonality."""
