"""Charge-density waves: the electrons' response, soft phonons, the ordered phase, fluctuations and Landau theory."""

from yuragi.cdw.distortion import Distortion
from yuragi.cdw.fitting import fit_bands, fit_bands_with_errors, fit_decay
from yuragi.cdw.fluctuation_scan import FluctuationScan, scan_fluctuations
from yuragi.cdw.fluctuations import ModeCoupling
from yuragi.cdw.guests import rkky
from yuragi.cdw.landau import Landau
from yuragi.cdw.landau_cooling import LandauPhases, landau_phases
from yuragi.cdw.ordered_checks import find_order
from yuragi.cdw.slater_koster_fit import SlaterKosterFit, fit_slater_koster
from yuragi.cdw.solitons import Solitons, soliton_lattice, solitons_near_lock_in
from yuragi.cdw.study import CdwStudy, study_cdw
from yuragi.cdw.study_settings import CdwSettings, OrderSettings
from yuragi.cdw.transition import calibrated, find_tc
from yuragi.response.crystal import Crystal, Frequencies, Screening
from yuragi.response.dynamics import Dynamics, unscreened
from yuragi.response.everywhere import bare_everywhere, chi_everywhere
from yuragi.response.line_widths import mode_couplings
from yuragi.response.spring_fit import fit_springs
from yuragi.response.susceptibility import Response

__all__ = [
    "CdwSettings",
    "CdwStudy",
    "Crystal",
    "Distortion",
    "Dynamics",
    "FluctuationScan",
    "Frequencies",
    "Landau",
    "LandauPhases",
    "ModeCoupling",
    "OrderSettings",
    "Response",
    "Screening",
    "SlaterKosterFit",
    "Solitons",
    "bare_everywhere",
    "calibrated",
    "chi_everywhere",
    "find_order",
    "find_tc",
    "fit_bands",
    "fit_bands_with_errors",
    "fit_decay",
    "fit_slater_koster",
    "fit_springs",
    "landau_phases",
    "mode_couplings",
    "rkky",
    "scan_fluctuations",
    "soliton_lattice",
    "solitons_near_lock_in",
    "study_cdw",
    "unscreened",
]
