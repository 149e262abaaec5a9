"""A child process that loads one version of the library, and a proxy for calling it."""

import ctypes
import pickle
import signal
import subprocess
import sys

import binding

PR_SET_PDEATHSIG = 1


class Peer:
    def __init__(self, library):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.child = subprocess.Popen([sys.executable, __file__, library], **pipes)
        self.process = Remote(self, binding.Process())

    def send(self, function, *arguments):
        pickle.dump((function, arguments), self.child.stdin)
        self.child.stdin.flush()

    def receive(self):
        try:
            result = pickle.load(self.child.stdout)
        except EOFError:
            raise AssertionError(f"the process ended with status {self.child.wait()}") from None
        if isinstance(result, Exception):
            raise result
        return Remote(self, result) if isinstance(result, binding.Handle) else result

    def stop(self):
        self.child.send_signal(signal.SIGSTOP)

    def resume(self):
        self.child.send_signal(signal.SIGCONT)

    def kill(self):
        """Returns the exit status, which tells whether it was still alive."""
        with self.child:
            self.child.kill()
        return self.child.returncode


class Remote:
    """An object of `binding` in a peer. Its methods run there."""

    def __init__(self, peer, target):
        self.peer, self.target = peer, target

    def start(self, function, *arguments):
        """Starts `function(target, *arguments)` in the peer. Call the result to wait for it."""
        self.peer.send(function, self.target, *arguments)
        return self.peer.receive

    def __getattr__(self, name):
        method = getattr(type(self.target), name)
        return lambda *arguments: self.start(method, *arguments)()


def serve():
    while sys.stdin.buffer.peek():
        function, arguments = pickle.load(sys.stdin.buffer)
        try:
            result = function(*arguments)
        except Exception as error:
            result = error
        pickle.dump(result, sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    # Exit with the parent, so that a stuck or stopped peer does not outlive a killed test run.
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    binding.load(sys.argv[1])
    serve()
