"""The camera model: surround-view images to a condition of the denoiser, and to detections."""
