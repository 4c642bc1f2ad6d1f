"""From an array's data to its photons.

plan, models       which channels of which files are read, and with which models
measuring          one file's photons, kept as one of the `parts` from which a killed job resumes
photon_list        the parts as one list, on one clock
tables, mkidpipeline, quick_look       that list, written out
"""
