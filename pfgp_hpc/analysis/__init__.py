"""What a campaign says beyond its probability, and the audit of that probability."""
