"""Scale: cropping, thinning and coarsening a problem for the search, and correcting it by the fine grid."""
