"""Where points, curves and regions meet the cells, and the values of data there."""
