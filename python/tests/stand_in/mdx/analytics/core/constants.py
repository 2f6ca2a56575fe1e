import os

# Upstream's is fixed. Each replica of a test needs its own.
CONFIG_DIR = os.environ.get("STAND_IN_CONFIG_DIR", "/nonexistent")
