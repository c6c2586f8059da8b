"""What the search and PARAFAC both do with centroided scans."""
