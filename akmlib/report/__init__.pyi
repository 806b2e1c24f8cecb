from .analysis import Analysis as Analysis
from .page import report as report
from .plan import Plan as Plan
