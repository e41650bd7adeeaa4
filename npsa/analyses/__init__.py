"""What is computed from data or from a population, in a folder for each job of the user's.

The modules beside the folders are those that several of them share.
"""
