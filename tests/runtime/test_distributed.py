import subprocess
import sys
from pathlib import Path


def test_two_ranks_share_the_work_and_their_errors(tmp_path):
    script, meeting_place = Path(__file__).parents[1] / "on_two_ranks.py", (tmp_path / "meeting").as_uri()
    ranks = [
        subprocess.Popen([sys.executable, script, rank, meeting_place], stdout=subprocess.PIPE)
        for rank in "01"
    ]
    try:
        assert all(b"finished" in rank.communicate(timeout=240)[0] for rank in ranks)
    finally:
        for rank in ranks:
            rank.kill()
