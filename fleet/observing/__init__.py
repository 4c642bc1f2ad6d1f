"""From an array's data to its photons.

plan, models       which channels of which files are read, and with which models
measuring          one file's photons, from its `sources`, kept in `parts` from which a killed job resumes
photon_list        the parts as one list, on one clock, without `overlaps` and with `coincidences` flagged
outputs            that list, written out by tables, event_list, ogip, mkidpipeline and quick_look
"""
