"""The ismrmrd package. Importing it turns every warning on, over the user's own filters, so that is undone here."""

import warnings

with warnings.catch_warnings():
    import ismrmrd as ismrmrd
    from ismrmrd import xsd as xsd
