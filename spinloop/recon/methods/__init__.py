"""The methods for scans that encode a whole image."""
