"""`python -m nerfkiln`"""

from nerfkiln.cli import main

main()
