from .analysis import Analysis as Analysis
from .analysis import Plan as Plan
from .page import report as report
