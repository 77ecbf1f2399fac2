"""From surrogates to a probability: the system, integration, importance sampling and intervals."""
