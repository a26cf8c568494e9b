"""Fused CUDA kernels for CuPy and torch alike. NVRTC builds them on first use, and NVIDIA's driver launches them."""
