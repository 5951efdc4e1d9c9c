"""The EEG analysis of Oddo et al. 2016, on MNE. Nothing here fetches a template or a data set."""

from _somatozoo.extras import require_extra

require_extra("eeg")
