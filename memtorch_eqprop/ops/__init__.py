"""The kernels. Each function here runs the native op where it can, and its reference elsewhere."""
