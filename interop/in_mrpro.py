"""Reconstructs an ISMRMRD file in MRpro's environment: in_mrpro.py RAW.h5 stored|counters IMAGE.npy."""

import importlib.util
import sys
from unittest.mock import MagicMock

import numpy as np

if not importlib.util.find_spec("torchvision"):  # Only MRpro's BrainWeb phantoms use it.
    sys.modules.update(
        dict.fromkeys(("torchvision", "torchvision.transforms", "torchvision.transforms.functional"), MagicMock())
    )

from mrpro.algorithms.reconstruction import DirectReconstruction, IterativeSENSEReconstruction
from mrpro.data import KData
from mrpro.data.traj_calculators import KTrajectoryCartesian, KTrajectoryIsmrmrd

raw, source, output = sys.argv[1:]
data = KData.from_file(raw, KTrajectoryIsmrmrd() if source == "stored" else KTrajectoryCartesian())
if data.header.trajectory_type.value == "cartesian":
    method = DirectReconstruction(data, csm=None, dcf=None)
else:
    method = IterativeSENSEReconstruction(data, csm=None, dcf=None, n_iterations=20)
np.save(output, method(data).rss().numpy())
