from ._parameters import whole_numbers as whole_numbers
from ._report import Report as Report
