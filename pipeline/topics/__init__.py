"""The worker's topics joined to files: export, backfill, and explaining a live verdict."""
