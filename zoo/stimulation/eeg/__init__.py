"""The EEG analysis of Oddo et al. 2016, on MNE. Nothing here fetches a template or a data set.

It takes any file that MNE reads, with events as annotations or on a trigger channel. Channel
positions come from the file, from standard names, or from `--study.montage`. Without any, there are
no maps or sources.

- `cleaning.csv`: the paper's Chebyshev II filters, with our stop band of 80 dB, an average
  reference and extended Infomax ICA. Flat and outlying channels go, and so do components of eyes
  and muscles. A component is the eyes' if it correlates by 0.5 with an EOG channel, or with Fp1,
  Fp2 or Fpz while its excess kurtosis is over 2. MNE's rule finds the muscles'.
- `evoked.csv`: the epochs, each in standard deviations of its prestimulus part.
- `difference.csv`: a two-sided cluster permutation test over channels and time, for independent
  trials.
- `sources.csv`: a dipole and eLORETA, at the peak of the global field power.
- `coherence.csv`, `network.csv`: lagged coherence in five bands, and the weighted clustering
  coefficient.
"""

from _somatozoo.extras import require_extra

require_extra("eeg")
