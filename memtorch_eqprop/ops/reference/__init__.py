"""Every kernel in plain torch: what the native one is tested against, and its stand-in."""
