"""Reading f around a degenerate end point, where its quadratic model proves nothing."""
