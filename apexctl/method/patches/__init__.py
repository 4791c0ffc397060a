"""The maths of the defects recipe: prototypes of patches, their heat, and planted marks."""
