"""The graph network's layers, compiled for x86 CPUs in float32."""
