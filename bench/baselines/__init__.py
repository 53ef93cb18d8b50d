"""What fastqn is measured against: plain implementations, and other libraries."""
