"""The storage plugins that ship with syncd. Each is found through the `syncd.storage` entry point."""
