"""The fixed parts of the law of a well's effect, which the kernels need too."""

import math

LOGISTIC_SCALE = 3.0**0.5 / math.pi  # of the logistic law whose standard deviation is 1
# An aberrant well's effect is normal on the log scale: its backgrounds are two to eight times too
# high. That tail is far lighter than a response's, so a large enough rise is always a response.
ABERRANT_MEAN, ABERRANT_SD = 1.3, 0.4
