"""Solvers for the quadratic model of one step."""
