"""Tables, plots and TensorBoard curves from the rows of a sweep."""
