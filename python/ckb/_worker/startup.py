"""The `sitecustomize` of the interpreters that a stage starts. It starts the hooks, and then steps aside.

Python 2 must be able to run it.
"""

import os
import sys

if __name__ == "sitecustomize":
    hooks = [__import__("_ckb_import_hook"), __import__("_ckb_config_hook")] if sys.version_info[0] > 2 else []
    sys.path[:] = [entry for entry in sys.path if entry != os.path.dirname(os.path.abspath(__file__))]
    if hooks:
        hooks[0].start(hooks[1])
    own = sys.modules.pop(__name__)
    try:
        __import__(__name__)
    except ImportError as error:
        sys.modules[__name__] = own
        if __name__ not in str(error):
            raise
