"""Blocks that build each path's channel covariance."""
