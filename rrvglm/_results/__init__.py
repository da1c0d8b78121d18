"""What a fit returns. Numbers are computed on arrays, and labelled only at the surface."""
