"""Where to simulate next, and when to stop. Start at step.py."""
