import os

# Graphs here are small and evaluated a few times: compiling them would take most of the run.
os.environ.setdefault("PYTENSOR_FLAGS", "cxx=,linker=py,optimizer=fast_compile")
