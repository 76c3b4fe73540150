"""What EPI needs before its lines fit a grid: regridding, the odd/even phase, and the alignment of shots."""
