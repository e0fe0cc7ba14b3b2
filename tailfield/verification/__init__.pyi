from .method import verify as verify
from .ranking import Ranking as Ranking
from .ranking import rank as rank
from .result import Verification as Verification
from .simulation import simulate as simulate
