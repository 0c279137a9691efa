"""From loss terms to one small, mergeable summary."""
