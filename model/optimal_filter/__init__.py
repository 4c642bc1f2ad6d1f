"""The optimal filter, which every network is measured against."""
