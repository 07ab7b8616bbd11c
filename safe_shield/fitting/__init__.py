"""From a `System` to a `Shield`: data, DTW, t-SNE, the state mapping and the threshold."""
