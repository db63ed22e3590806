"""The functions and the class that `import pipeline` offers for cleaning and for looking."""
