"""Live links to GNU Radio, SoapySDR and other programs."""
