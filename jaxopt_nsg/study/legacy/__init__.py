"""Study folders of formats 1 and 2. What this reads is a record of those releases, and must not change."""
