"""Running the user's objectives on a member's weights and buffers."""
