"""The back end for heavy loads on channels that never change. Each user is then one vector."""
