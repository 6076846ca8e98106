"""CSV, xlsx and Parquet files as rows of cells, read in batches."""
