import os
import subprocess
import sys


def test_a_closed_pipe_ends_the_command_quietly(command):
    assert command("solve", "ieee9") == 0  # so that there is no notice of a compilation
    reader, writer = os.pipe()
    os.close(reader)
    program = "import sys; from gnn_lse.cli.main import main; sys.exit(main(['solve', 'ieee9']))"
    done = subprocess.run([sys.executable, "-u", "-c", program], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
