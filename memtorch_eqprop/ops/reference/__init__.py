"""The kernels in plain torch. They test the native ones, and run where those cannot."""
