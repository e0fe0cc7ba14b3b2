from .method import verify as verify
from .ranking import Ranking as Ranking
from .ranking import rank_forecasts as rank_forecasts
from .result import Verification as Verification
from .simulation import simulate_pair as simulate_pair
