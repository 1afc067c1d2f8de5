"""The built-in plants, by the names that scenarios use."""

from models.builtin.allen_cahn import AllenCahn1D, AllenCahn2D
from models.builtin.burgers import Burgers
from models.builtin.cart_pole import CartPole
from models.builtin.convection import Convection2D
from models.builtin.cucker_smale import CuckerSmale
from models.builtin.fitzhugh_nagumo import FitzHughNagumo
from models.builtin.van_der_pol import VanDerPol
from models.linear import LinearModel
from models.model import Model
from models.second_order import SecondOrderModel

MODELS: dict[str, type[Model]] = {
    "allen_cahn_1d": AllenCahn1D,
    "allen_cahn_2d": AllenCahn2D,
    "cucker_smale": CuckerSmale,
    "linear": LinearModel,
    "second_order": SecondOrderModel,
    "cart_pole": CartPole,
    "van_der_pol": VanDerPol,
    "burgers": Burgers,
    "convection_2d": Convection2D,
    "fitzhugh_nagumo": FitzHughNagumo,
}
