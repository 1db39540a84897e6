"""The back end for NVIDIA GPUs, on CuPy, cuDSS and cuSOLVER. Nothing here touches CUDA until it is chosen."""
