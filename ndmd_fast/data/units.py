"""Constants of the sky."""

import math

RADIANS_PER_UAS = math.pi / 180 / 3600e6
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
SPEED_OF_LIGHT_M_S = 299_792_458.0
