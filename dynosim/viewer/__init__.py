"""Plots, the window, recordings and videos."""

import os

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")  # pygame's greeting would corrupt --json output
